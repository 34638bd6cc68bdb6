// Saves a file from the block servers. Any part that they do not give comes through the gateway, of the same version.

import type { Remote } from "comlink";
import { type Entry, type Spot, call, refusal, url } from "../api";
import { RUNS_AT_ONCE, porterFor } from "./porters";
import type { Pass } from "./servers";
import { type Sink, openSink } from "./sinks";
import type { Porter } from "./worker";

/** A smaller file is not worth the connections. */
const LEAST_BYTES = 8 << 20;
const MAX_PART_BYTES = 4 << 20;
/** Half a grant's life. */
const MAP_LIFE_MS = 30_000;

interface Part {
  offset: number;
  len: number;
  hole?: boolean;
  pass?: Pass;
  start?: number;
}

interface Page {
  tag: string;
  size: number;
  parts: Part[];
}

let running = 0;

/** Grants are asked for only as the reader gets to them. */
async function* partsOf(spot: Spot, page: Page, askedAt: number): AsyncGenerator<Part> {
  for (let offset = 0; ;) {
    for (const part of page.parts) {
      if (part.pass && offset > page.parts[0].offset && Date.now() - askedAt > MAP_LIFE_MS) break;
      while (offset < part.offset + part.len) {
        const len = Math.min(MAX_PART_BYTES, part.offset + part.len - offset);
        yield { ...part, offset, len };
        offset += len;
      }
    }
    if (offset >= page.size) return;
    askedAt = Date.now();
    page = await call<Page>("GET", url("stripes", spot, { offset, tag: page.tag }));
  }
}

async function read(porter: Remote<Porter>, spot: Spot, tag: string, part: Part): Promise<Uint8Array> {
  const { offset, len, hole, pass, start = 0 } = part;
  if (hole) return new Uint8Array(len);
  try {
    if (pass) return await porter.fetch(pass, start, len);
  } catch (error) {
    console.info(`A stripe comes through the gateway: ${error}`);
  }
  const headers = { Range: `bytes=${offset}-${offset + len - 1}`, "If-Match": `"${tag}"` };
  const response = await fetch(url("files", spot), { headers, cache: "no-store" });
  if (response.status !== 206) throw refusal(response.status, await response.text());
  const bytes = new Uint8Array(await response.arrayBuffer());
  if (bytes.length !== len) throw new Error("the file has changed");
  return bytes;
}

async function pour(
  parts: AsyncGenerator<Part>,
  get: (part: Part) => Promise<Uint8Array>,
  { writer }: Sink,
): Promise<void> {
  const queue: Promise<Uint8Array>[] = [];
  for (;;) {
    while (queue.length < RUNS_AT_ONCE) {
      const { value, done } = await parts.next();
      if (done) break;
      queue.push(get(value));
      queue.at(-1)!.catch(() => undefined);
    }
    if (!queue.length) return writer.close();
    await writer.write(await queue.shift());
  }
}

/** Returns `false`, having saved nothing, if a plain link should be used instead. */
export async function saveDirectly({ path, name, kind, size }: Entry, share?: string): Promise<boolean> {
  const porter = kind === "file" && size >= LEAST_BYTES && "WebTransport" in window && (await porterFor("down"));
  if (!porter) return false;
  const [spot, askedAt] = [{ path, share }, Date.now()];
  const page = await call<Page>("GET", url("stripes", spot)).catch(() => undefined);
  const pass = page?.parts.find((part) => part.pass)?.pass;
  if (!page || !pass || !(await porter.canRead(pass))) return false;
  let sink: Sink;
  try {
    sink = await openSink(name, page.size);
  } catch (error) {
    return (error as Error).name === "AbortError";
  }
  running++;
  try {
    await pour(partsOf(spot, page, askedAt), (part) => read(porter, spot, page.tag, part), sink);
  } catch (error) {
    await sink.writer.abort().catch(() => undefined);
    // A download that the user cancels fails with no reason.
    if (error) throw error;
  } finally {
    running--;
    sink.release?.();
  }
  return true;
}

addEventListener("beforeunload", (event) => running && event.preventDefault());
