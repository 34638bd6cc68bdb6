// The workers, one for each direction, and whether this device should use them at all.

import { type Remote, wrap } from "comlink";
import type { Porter } from "./worker";

/** Of stripes under way in one transfer. */
export const RUNS_AT_ONCE = 4;
const LEAST_CORES = 2;
const LEAST_MEMORY_GIB = 2;
const LEAST_BYTES_PER_SECOND = 50e6;
/** Rounds are short and many, so that a busy moment does not make a device look weak. */
const TRIAL_BYTES = 256 << 10;
const TRIAL_ROUNDS = 96;
const START_LIMIT_MS = 30_000;
const PREFERENCE = "dfs-direct";

const started = new Map<string, Promise<{ porter?: Remote<Porter> }>>();

export function isWanted(): boolean {
  return localStorage.getItem(PREFERENCE) !== "off";
}

export function setWanted(wanted: boolean): void {
  localStorage.setItem(PREFERENCE, wanted ? "on" : "off");
}

function isWeak(): boolean {
  const { hardwareConcurrency, deviceMemory = LEAST_MEMORY_GIB } = navigator as Navigator & { deviceMemory?: number };
  return hardwareConcurrency < LEAST_CORES || deviceMemory < LEAST_MEMORY_GIB;
}

async function start(): Promise<{ porter?: Remote<Porter> }> {
  const worker = new Worker(new URL("./worker.ts", import.meta.url));
  const porter = wrap<Porter>(worker);
  const rates = await new Promise<number[]>((resolve) => {
    const fail = (): void => resolve([]);
    worker.onerror = fail;
    setTimeout(fail, START_LIMIT_MS);
    porter.encodingRates(TRIAL_BYTES, TRIAL_ROUNDS).then(resolve, fail);
  });
  if (rates.some((rate) => rate >= LEAST_BYTES_PER_SECOND)) return { porter };
  worker.terminate();
  return {};
}

/** None if transfers should go through the gateway. */
export async function porterFor(direction: "up" | "down"): Promise<Remote<Porter> | undefined> {
  if (!isWanted() || isWeak()) return undefined;
  if (!started.has(direction)) started.set(direction, start());
  return (await started.get(direction)!).porter;
}
