// BLAKE3 of up to 128 KiB. Each vector has the same word of four chunks, or of four parents.

const CHUNK: usize = 1024;
const BLOCK: usize = 64;
const CHUNK_START = 1;
const CHUNK_END = 2;
const PARENT = 4;
const ROOT = 8;
const KEYED = 16;

const IV = memory.data<u32>([
  0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
]);
/** The order in which each of the seven rounds takes the block's words. */
// prettier-ignore
const SCHEDULE = memory.data<u8>([
  0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15,
  2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8,
  3, 4, 10, 12, 13, 2, 7, 14, 6, 5, 9, 0, 11, 15, 8, 1,
  10, 7, 12, 9, 14, 3, 13, 15, 4, 0, 11, 2, 5, 8, 1, 6,
  12, 13, 9, 11, 15, 10, 14, 8, 7, 2, 5, 3, 0, 1, 6, 4,
  9, 14, 11, 5, 8, 12, 15, 1, 13, 3, 0, 10, 2, 6, 4, 7,
  11, 15, 5, 0, 1, 9, 8, 6, 14, 10, 2, 12, 3, 4, 7, 13,
]);
const WORDS = memory.data(16 * 16, 16);
const CHAIN = memory.data(8 * 16, 16);

export const KEY: usize = memory.data(32, 16);
/** The result. On the way it holds a level of the tree, with room for the lanes that are read and not used. */
export const DIGEST: usize = memory.data((128 + 8) * 32, 16);

function turn16(x: v128): v128 {
  return i8x16.shuffle(x, x, 2, 3, 0, 1, 6, 7, 4, 5, 10, 11, 8, 9, 14, 15, 12, 13);
}

function turn12(x: v128): v128 {
  return v128.or(i32x4.shr_u(x, 12), i32x4.shl(x, 20));
}

function turn8(x: v128): v128 {
  return i8x16.shuffle(x, x, 1, 2, 3, 0, 5, 6, 7, 4, 9, 10, 11, 8, 13, 14, 15, 12);
}

function turn7(x: v128): v128 {
  return v128.or(i32x4.shr_u(x, 7), i32x4.shl(x, 25));
}

function absorb(a: v128, b: v128, order: usize): v128 {
  return i32x4.add(i32x4.add(a, v128.load(WORDS + (usize(load<u8>(order)) << 4))), b);
}

/** The state must be in locals to stay in registers, so a round's eight mixes are written out. */
function compress(counters: v128, len: i32, flags: i32): void {
  let v0 = v128.load(CHAIN, 0);
  let v1 = v128.load(CHAIN, 16);
  let v2 = v128.load(CHAIN, 32);
  let v3 = v128.load(CHAIN, 48);
  let v4 = v128.load(CHAIN, 64);
  let v5 = v128.load(CHAIN, 80);
  let v6 = v128.load(CHAIN, 96);
  let v7 = v128.load(CHAIN, 112);
  let v8 = v128.load32_splat(IV, 0);
  let v9 = v128.load32_splat(IV, 4);
  let v10 = v128.load32_splat(IV, 8);
  let v11 = v128.load32_splat(IV, 12);
  let v12 = counters;
  let v13 = i32x4.splat(0);
  let v14 = i32x4.splat(len);
  let v15 = i32x4.splat(flags);
  for (let order = SCHEDULE; order < SCHEDULE + 7 * 16; order += 16) {
    v0 = absorb(v0, v4, order + 0);
    v12 = turn16(v128.xor(v12, v0));
    v8 = i32x4.add(v8, v12);
    v4 = turn12(v128.xor(v4, v8));
    v0 = absorb(v0, v4, order + 1);
    v12 = turn8(v128.xor(v12, v0));
    v8 = i32x4.add(v8, v12);
    v4 = turn7(v128.xor(v4, v8));

    v1 = absorb(v1, v5, order + 2);
    v13 = turn16(v128.xor(v13, v1));
    v9 = i32x4.add(v9, v13);
    v5 = turn12(v128.xor(v5, v9));
    v1 = absorb(v1, v5, order + 3);
    v13 = turn8(v128.xor(v13, v1));
    v9 = i32x4.add(v9, v13);
    v5 = turn7(v128.xor(v5, v9));

    v2 = absorb(v2, v6, order + 4);
    v14 = turn16(v128.xor(v14, v2));
    v10 = i32x4.add(v10, v14);
    v6 = turn12(v128.xor(v6, v10));
    v2 = absorb(v2, v6, order + 5);
    v14 = turn8(v128.xor(v14, v2));
    v10 = i32x4.add(v10, v14);
    v6 = turn7(v128.xor(v6, v10));

    v3 = absorb(v3, v7, order + 6);
    v15 = turn16(v128.xor(v15, v3));
    v11 = i32x4.add(v11, v15);
    v7 = turn12(v128.xor(v7, v11));
    v3 = absorb(v3, v7, order + 7);
    v15 = turn8(v128.xor(v15, v3));
    v11 = i32x4.add(v11, v15);
    v7 = turn7(v128.xor(v7, v11));

    v0 = absorb(v0, v5, order + 8);
    v15 = turn16(v128.xor(v15, v0));
    v10 = i32x4.add(v10, v15);
    v5 = turn12(v128.xor(v5, v10));
    v0 = absorb(v0, v5, order + 9);
    v15 = turn8(v128.xor(v15, v0));
    v10 = i32x4.add(v10, v15);
    v5 = turn7(v128.xor(v5, v10));

    v1 = absorb(v1, v6, order + 10);
    v12 = turn16(v128.xor(v12, v1));
    v11 = i32x4.add(v11, v12);
    v6 = turn12(v128.xor(v6, v11));
    v1 = absorb(v1, v6, order + 11);
    v12 = turn8(v128.xor(v12, v1));
    v11 = i32x4.add(v11, v12);
    v6 = turn7(v128.xor(v6, v11));

    v2 = absorb(v2, v7, order + 12);
    v13 = turn16(v128.xor(v13, v2));
    v8 = i32x4.add(v8, v13);
    v7 = turn12(v128.xor(v7, v8));
    v2 = absorb(v2, v7, order + 13);
    v13 = turn8(v128.xor(v13, v2));
    v8 = i32x4.add(v8, v13);
    v7 = turn7(v128.xor(v7, v8));

    v3 = absorb(v3, v4, order + 14);
    v14 = turn16(v128.xor(v14, v3));
    v9 = i32x4.add(v9, v14);
    v4 = turn12(v128.xor(v4, v9));
    v3 = absorb(v3, v4, order + 15);
    v14 = turn8(v128.xor(v14, v3));
    v9 = i32x4.add(v9, v14);
    v4 = turn7(v128.xor(v4, v9));
  }
  v128.store(CHAIN, v128.xor(v0, v8), 0);
  v128.store(CHAIN, v128.xor(v1, v9), 16);
  v128.store(CHAIN, v128.xor(v2, v10), 32);
  v128.store(CHAIN, v128.xor(v3, v11), 48);
  v128.store(CHAIN, v128.xor(v4, v12), 64);
  v128.store(CHAIN, v128.xor(v5, v13), 80);
  v128.store(CHAIN, v128.xor(v6, v14), 96);
  v128.store(CHAIN, v128.xor(v7, v15), 112);
}

/** Turns 16 bytes of each lane into four words. The mask clears those past the end of the input. */
function takeWords(to: usize, from: usize, stride: usize, mask: v128): void {
  const a = v128.and(v128.load(from), mask);
  const b = v128.and(v128.load(from + stride), mask);
  const c = v128.and(v128.load(from + 2 * stride), mask);
  const d = v128.and(v128.load(from + 3 * stride), mask);
  const ab01 = i32x4.shuffle(a, b, 0, 4, 1, 5);
  const ab23 = i32x4.shuffle(a, b, 2, 6, 3, 7);
  const cd01 = i32x4.shuffle(c, d, 0, 4, 1, 5);
  const cd23 = i32x4.shuffle(c, d, 2, 6, 3, 7);
  v128.store(to, i64x2.shuffle(ab01, cd01, 0, 2));
  v128.store(to, i64x2.shuffle(ab01, cd01, 1, 3), 16);
  v128.store(to, i64x2.shuffle(ab23, cd23, 0, 2), 32);
  v128.store(to, i64x2.shuffle(ab23, cd23, 1, 3), 48);
}

/** Hashes four nodes of `len` bytes, which lie `stride` apart. `last` has the flags that only a last block gets. */
function chain(key: usize, from: usize, stride: usize, len: usize, counters: v128, flags: i32, last: i32): void {
  for (let word: usize = 0; word < 8; word++) v128.store(CHAIN + 16 * word, v128.load32_splat(key + 4 * word));
  const places = i8x16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
  let at: usize = 0;
  do {
    const filled = i32(min(len - at, BLOCK));
    for (let part: usize = 0; part < BLOCK; part += 16) {
      takeWords(WORDS + 4 * part, from + at + part, stride, i8x16.lt_s(places, i8x16.splat(i8(filled - i32(part)))));
    }
    compress(counters, filled, flags | (at + BLOCK >= len ? last : 0));
    flags &= ~CHUNK_START;
    at += BLOCK;
  } while (at < len);
}

/** Puts the first lanes' results into the level, from the node `first` on. */
function keep(first: usize, lanes: usize): void {
  for (let lane: usize = 0; lane < min(lanes, 4); lane++) {
    for (let word: usize = 0; word < 8; word++) {
      store<u32>(DIGEST + 32 * (first + lane) + 4 * word, load<u32>(CHAIN + 16 * word + 4 * lane));
    }
  }
}

/** It reads up to 3 KiB past the input. */
function tree(key: usize, input: usize, len: usize, mode: i32): void {
  const last = CHUNK_END | (len <= CHUNK ? ROOT : 0);
  let nodes = len / CHUNK;
  for (let first: usize = 0; first < nodes; first += 4) {
    const counters = i32x4.add(i32x4.splat(i32(first)), i32x4(0, 1, 2, 3));
    chain(key, input + first * CHUNK, CHUNK, CHUNK, counters, mode | CHUNK_START, last);
    keep(first, nodes - first);
  }
  if (len % CHUNK > 0 || len == 0) {
    chain(key, input + nodes * CHUNK, 0, len % CHUNK, i32x4.splat(i32(nodes)), mode | CHUNK_START, last);
    keep(nodes++, 1);
  }
  for (; nodes > 1; nodes = (nodes + 1) / 2) {
    const pairs = nodes / 2;
    for (let first: usize = 0; first < pairs; first += 4) {
      chain(key, DIGEST + first * BLOCK, BLOCK, BLOCK, i32x4.splat(0), mode | PARENT, nodes == 2 ? ROOT : 0);
      keep(first, pairs - first);
    }
    if (nodes % 2 > 0) memory.copy(DIGEST + 32 * pairs, DIGEST + 32 * (nodes - 1), 32);
  }
}

export function hash(input: usize, len: usize): void {
  tree(IV, input, len, 0);
}

export function keyedHash(input: usize, len: usize): void {
  tree(KEY, input, len, KEYED);
}
