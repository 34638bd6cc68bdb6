// Where a download is written as it arrives, so that it is never whole in memory.

import { encode } from "../paths";
import saverScript from "./saver.ts?worker&url";

const SCOPE = "/saving/";
/** A busy device takes seconds to install it. */
const START_LIMIT_MS = 15_000;
/** Browsers stop a service worker that has had no event for 30 s. */
const KEEP_ALIVE_MS = 10_000;

export interface Sink {
  writer: WritableStreamDefaultWriter<Uint8Array>;
  /** Due once the writer has ended, in whatever way. */
  release?: () => void;
}

function soon(wait: (done: () => void) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    setTimeout(reject, START_LIMIT_MS, new Error("the service worker does not answer"));
    wait(resolve);
  });
}

async function amongDownloads(name: string, size: number): Promise<Sink> {
  const { installing, waiting, active } = await navigator.serviceWorker.register(saverScript, { scope: SCOPE });
  const saver = (installing ?? waiting ?? active)!;
  await soon((done) => (saver.onstatechange = () => void (/activated|redundant/.test(saver.state) && done()))());
  if (saver.state === "redundant") throw new Error("the service worker could not be installed");
  const [{ readable, writable }, { port1, port2 }] = [new TransformStream(), new MessageChannel()];
  const address = new URL(SCOPE + crypto.randomUUID(), location.href).href;
  saver.postMessage({ address, name: encode(name), size, stream: readable }, [port2, readable]);
  await soon((done) => (port1.onmessage = done));
  // A link would bypass the service worker, and a navigation would end this page's other requests.
  const frame = document.body.appendChild(
    Object.assign(document.createElement("iframe"), { hidden: true, src: address }),
  );
  const timer = setInterval(() => saver.postMessage(null), KEEP_ALIVE_MS);
  const release = (): void => {
    clearInterval(timer);
    setTimeout(() => frame.remove(), KEEP_ALIVE_MS);
  };
  return { writer: writable.getWriter(), release };
}

async function chosenByUser(suggestedName: string): Promise<Sink> {
  const { showSaveFilePicker } = window as unknown as {
    showSaveFilePicker(how: object): Promise<FileSystemFileHandle>;
  };
  return { writer: (await (await showSaveFilePicker({ suggestedName })).createWritable()).getWriter() };
}

/** Browsers run no service worker under a certificate that they warn of. An `AbortError` means that the user declined. */
export function openSink(name: string, size: number): Promise<Sink> {
  return amongDownloads(name, size).catch(() => chosenByUser(name));
}
