// Holds the browser's coder to what the native one has written into the scratch folder.

import { expect, test } from "@playwright/test";
import { readFileSync } from "node:fs";
import { Coder, shardBytes } from "../../src/direct/coder";

const read = (name) => readFileSync(`${process.env.SCRATCH}/${name}`);
const open = async () => ({
  coder: new Coder((await WebAssembly.instantiate(readFileSync("build/coder.wasm"))).instance),
  bytes: read("bytes"),
  ...JSON.parse(read("native.json")),
});

test("shards and checksums are the native ones, and any k shards give the stripe back", async () => {
  const { coder, bytes, stripes } = await open();
  expect(stripes.length).toBeGreaterThan(50);
  stripes.forEach((stripe, number) => {
    const [what, given] = [`${stripe.data}+${stripe.parity.length} of ${stripe.len}`, bytes.subarray(0, stripe.len)];
    const [shards, native, len] = [coder.encode(stripe, given), read(number), shardBytes(stripe)];
    expect(Buffer.concat(shards.map((shard) => shard.bytes)).equals(native), what).toBe(true);
    expect(Buffer.concat(shards.map((shard) => shard.checksums)).toString("hex"), what).toBe(stripe.checksums);
    for (let first = 0; first < shards.length; first += 1 + (shards.length >> 3)) {
      const kept = Array.from({ length: stripe.data }, (_, place) => (first + place) % shards.length);
      const known = new Map(kept.map((index) => [index, native.subarray(index * len, (index + 1) * len)]));
      expect(given.equals(coder.decode(stripe, known)), `${what} from ${kept}`).toBe(true);
    }
  });
});

test("digests of chunks are the native ones", async () => {
  const { coder, bytes, digests } = await open();
  expect(digests.length).toBeGreaterThan(300);
  expect(digests.map(([len]) => [len, coder.digest(bytes.subarray(0, len))])).toEqual(digests);
});

test("a flipped bit, a shard cut short, and good bytes from another place fail the check", async () => {
  const { coder, bytes, stripes } = await open();
  const stripe = { ...stripes.find(({ data }) => data === 2), len: 65_536 };
  const [[shard], ends] = [coder.encode(stripe, bytes.subarray(0, stripe.len)), [16_384, 32_768]];
  expect(coder.verify(stripe, 0, 0, ends, shard)).toBe(true);
  expect(coder.verify(stripe, 1, 0, ends, shard)).toBe(false);
  expect(coder.verify(stripe, 0, 64, [16_448, 32_832], shard)).toBe(false);
  expect(coder.verify(stripe, 0, 0, ends.slice(0, 1), shard)).toBe(false);
  expect(coder.verify(stripe, 0, 0, ends, { ...shard, bytes: shard.bytes.subarray(1) })).toBe(false);
  shard.bytes[20_000] ^= 1;
  expect(coder.verify(stripe, 0, 0, ends, shard)).toBe(false);
});
