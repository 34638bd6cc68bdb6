// The service worker that turns a page's stream into one of the browser's downloads. Its scope has no other page.

interface Offer {
  address: string;
  name: string;
  size: number;
  stream: ReadableStream<Uint8Array>;
}

interface Scope {
  skipWaiting(): void;
  addEventListener(kind: "install", listener: () => void): void;
  addEventListener(kind: "message", listener: (event: MessageEvent<Offer | null>) => void): void;
  addEventListener(
    kind: "fetch",
    listener: (event: { request: Request; respondWith(to: Response): void }) => void,
  ): void;
}

const OFFER_LIFE_MS = 30_000;
const [scope, offers] = [self as unknown as Scope, new Map<string, Offer>()];

scope.addEventListener("install", () => scope.skipWaiting());

// An empty message only keeps this worker running.
scope.addEventListener("message", ({ data: offer, ports }) => {
  if (!offer) return;
  offers.set(offer.address, offer);
  setTimeout(() => offers.delete(offer.address) && offer.stream.cancel(), OFFER_LIFE_MS);
  ports[0].postMessage(null);
});

scope.addEventListener("fetch", (event) => {
  const offer = offers.get(event.request.url);
  if (!offer) return;
  offers.delete(offer.address);
  const headers = {
    "Content-Type": "application/octet-stream",
    "Content-Disposition": `attachment; filename*=UTF-8''${offer.name}`,
    "Content-Length": String(offer.size),
    "X-Content-Type-Options": "nosniff",
  };
  event.respondWith(new Response(offer.stream, { headers }));
});

export {};
