// The worker that codes, verifies and moves shards. No byte leaves it, or is decoded from, unless its checksum holds.

import { expose, transfer } from "comlink";
import kernel from "../../build/coder.wasm?url";
import { type Bytes, Coder, shardBytes } from "./coder";
import { type Pass, answers, get, put } from "./servers";

/** A server this slow is read around, while its answer may still come. */
const HEDGE_AFTER_MS = 3000;

const loaded = WebAssembly.instantiateStreaming(fetch(kernel)).then(({ instance }) => new Coder(instance));

async function read(blob: Blob): Promise<Bytes> {
  return new Uint8Array(await blob.arrayBuffer());
}

async function verified(pass: Pass, index: number, start: number, end: number): Promise<Bytes> {
  const found = await get(pass, index, start, end);
  const covers = found.start <= start && end <= found.start + found.bytes.length;
  if (!covers || !(await loaded).verify(pass, index, found.start, found.ends, found))
    throw new Error("the shard is damaged");
  return found.bytes.subarray(start - found.start, end - found.start);
}

/** Asks k servers, and one more for each that fails or lags. */
function anyShards(pass: Pass): Promise<Map<number, Bytes>> {
  const [found, unasked] = [new Map<number, Bytes>(), [...pass.servers.keys()]];
  let [running, timer] = [0, 0];
  return new Promise<Map<number, Bytes>>((resolve, reject) => {
    const ask = (): void => {
      const index = unasked.shift();
      if (index === undefined || found.size >= pass.data) return;
      running++;
      void verified(pass, index, 0, shardBytes(pass))
        .then((bytes) => found.set(index, bytes).size >= pass.data && resolve(found), ask)
        .then(() => --running || reject(new Error("too few of the stripe's shards can be read")));
    };
    for (let count = 0; count < pass.data; count++) ask();
    timer = setInterval(() => found.size && ask(), HEDGE_AFTER_MS);
  }).finally(() => clearInterval(timer));
}

/** A grant for a part of a stripe covers no parity, so it needs the very servers that have that part. */
async function fromDataShards(pass: Pass, start: number, len: number): Promise<Bytes> {
  const [shard, bytes, reads] = [shardBytes(pass), new Uint8Array(len), [] as Promise<void>[]];
  for (let index = Math.floor(start / shard); index * shard < start + len; index++) {
    const [from, until] = [Math.max(start, index * shard), Math.min(start + len, (index + 1) * shard)];
    const reading = verified(pass, index, from - index * shard, until - index * shard);
    reads.push(reading.then((part) => bytes.set(part, from - start)));
  }
  await Promise.all(reads);
  return bytes;
}

const porter = {
  /** For each of so many stripes of 4+2, the bytes a second at which it was encoded and checksummed. */
  async encodingRates(len: number, rounds: number): Promise<number[]> {
    const [coder, bytes] = [await loaded, new Uint8Array(len).map((_, at) => at * 31 + (at >> 9))];
    // The factors make no difference to the time.
    const stripe = {
      stripe: "00".repeat(20),
      len,
      data: 4,
      parity: [3, 5].map((base) => [1, 2, 3, 4].map((n) => base * n)),
    };
    return Array.from({ length: rounds }, () => {
      const began = performance.now();
      coder.encode(stripe, bytes);
      return (1000 * len) / (performance.now() - began);
    });
  },

  /** The run must begin at `offset` in its file, since chunks end at multiples of their size. */
  async digests(run: Blob, offset: number, chunkBytes: number): Promise<string[]> {
    const [coder, bytes, digests] = [await loaded, await read(run), [] as string[]];
    for (let start = -(offset % chunkBytes); start < bytes.length; start += chunkBytes) {
      digests.push(coder.digest(bytes.subarray(Math.max(0, start), start + chunkBytes)));
    }
    return digests;
  },

  async store(pass: Pass, stripe: Blob): Promise<void> {
    const shards = (await loaded).encode(pass, await read(stripe));
    await Promise.all(shards.map((shard, index) => put(pass, index, shard)));
  },

  async canRead(pass: Pass): Promise<boolean> {
    return (await Promise.all(pass.servers.map(answers))).filter(Boolean).length >= pass.data;
  },

  async fetch(pass: Pass, start: number, len: number): Promise<Bytes> {
    const bytes =
      len === pass.len ? (await loaded).decode(pass, await anyShards(pass)) : await fromDataShards(pass, start, len);
    return transfer(bytes, [bytes.buffer]);
  },
};

export type Porter = typeof porter;

expose(porter);
