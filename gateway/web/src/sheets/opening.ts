// Asks the gateway which sheet a file is. It reads the file for that, which can go on while the grid's code loads.

import { type Spot, url } from "../api";

export const OPEN_LIMIT_MS = 120_000;
const FRESH_MS = 10_000;

/** The status is 0 if the gateway cannot be reached. */
type Reply = Promise<readonly [status: number, body: string]>;

let early: { address: string; at: number; reply: Reply } | undefined;

export function askAbout(spot: Spot, query: Record<string, string | boolean> = {}): Reply {
  const [address, asked] = [url("sheet", spot, query), early];
  early = undefined;
  if (asked?.address === address && performance.now() - asked.at < FRESH_MS) return asked.reply;
  return fetch(address, { signal: AbortSignal.timeout(OPEN_LIMIT_MS) })
    .then(async (response) => [response.status, await response.text()] as const)
    .catch(() => [0, ""] as const);
}

export function askEarly(spot: Spot): void {
  early = undefined;
  early = { address: url("sheet", spot), at: performance.now(), reply: askAbout(spot) };
}
