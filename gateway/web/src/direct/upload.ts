// Takes a tus upload as far as it can without the gateway carrying its bytes. Runs are stored side by side, and
// committed in order, so the upload's offset means what it always does and tus can go on from there.

import type { Remote } from "comlink";
import { HEADERS, call, refusal } from "../api";
import { RUNS_AT_ONCE, porterFor } from "./porters";
import type { Pass } from "./servers";
import type { Porter } from "./worker";

/** A smaller file is not worth the requests. */
export const LEAST_DIRECT_BYTES = 256 << 10;
/** After so many stripes in a row have failed, the block servers are left alone for a while. */
const MAX_FAILURES = 3;
const REST_MS = 120_000;
const TUS = { ...HEADERS, "Tus-Resumable": "1.0.0", "Content-Type": "application/offset+octet-stream" };

interface Terms {
  offset: number;
  run_bytes: number;
  chunk_bytes: number | null;
  plain: boolean;
}

interface Reserved {
  stripe: string;
  wanted: [number, number][];
  pass: Pass | null;
}

interface Run {
  offset: number;
  bytes: Blob;
  /** Once it is stored or known. */
  stripe?: string;
  settled?: Promise<unknown>;
}

let [failures, failedAt] = [0, 0];

function mayStore({ plain }: Terms): boolean {
  return plain && "WebTransport" in window && (failures < MAX_FAILURES || Date.now() - failedAt > REST_MS);
}

/** Leaves the run without a stripe if the gateway has to carry it. */
async function prepare(porter: Remote<Porter>, address: string, terms: Terms, run: Run): Promise<void> {
  const { offset, bytes } = run;
  const digests = terms.chunk_bytes ? await porter.digests(bytes, offset, terms.chunk_bytes) : [];
  const asked = { offset, len: bytes.size, digests, only_known: !mayStore(terms) };
  const reserved = await call<Reserved | undefined>("POST", address, asked);
  if (reserved?.pass) {
    try {
      await porter.store(reserved.pass, new Blob(reserved.wanted.map(([start, end]) => bytes.slice(start, end))));
      failures = 0;
    } catch (error) {
      [failures, failedAt] = [failures + 1, Date.now()];
      return console.info(`A stripe goes through the gateway: ${error}`);
    }
  }
  run.stripe = reserved?.stripe;
}

async function patch(upload: string, { offset, bytes }: Run, signal: AbortSignal): Promise<void> {
  const headers = { ...TUS, "Upload-Offset": String(offset) };
  const response = await fetch(upload, { method: "PATCH", headers, body: bytes, signal });
  if (!response.ok) throw refusal(response.status, await response.text());
}

/** It may stop or fail anywhere, and nothing is lost. */
export async function sendDirectly(
  upload: string,
  file: File,
  signal: AbortSignal,
  advance: (sent: number) => void,
): Promise<void> {
  const [porter, address] = [await porterFor("up"), `${upload}/runs`];
  if (!porter) return;
  const [terms, queue] = [await call<Terms>("GET", address), [] as Run[]];
  let offset = terms.offset;
  while (!signal.aborted) {
    while (queue.length < RUNS_AT_ONCE && offset < file.size && (terms.chunk_bytes || mayStore(terms))) {
      // Runs end where chunks do, or the chunk between them would never be recognised.
      const end = Math.min(file.size, offset + terms.run_bytes - (terms.chunk_bytes ? offset % terms.chunk_bytes : 0));
      const run: Run = { offset, bytes: file.slice(offset, end) };
      run.settled = prepare(porter, address, terms, run).catch(() => undefined);
      queue.push(run);
      offset = end;
    }
    if (!queue.length) return;
    await queue[0].settled;
    signal.throwIfAborted();
    const gap = queue.findIndex((run) => !run.stripe);
    const runs = queue.splice(0, gap < 0 ? queue.length : Math.max(1, gap));
    await (gap ? call("PUT", address, { stripes: runs.map((run) => run.stripe) }) : patch(upload, runs[0], signal));
    advance(runs.at(-1)!.offset + runs.at(-1)!.bytes.size);
  }
}
