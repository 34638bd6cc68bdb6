// Multiplication of shards in GF(2^16). Every 64 bytes are the low bytes of 32 elements and then their high bytes.

/** For each of an element's four nibbles, the low bytes of its 16 products with the factor, and then the high ones. */
export const TABLES: usize = memory.data(128, 16);

export function multiplyAdd(sum: usize, shard: usize, len: usize): void {
  const nibble = i8x16.splat(15);
  for (let half: usize = 0; half < len; half += 32) {
    const at = (half & ~63) | ((half & 32) >> 1);
    const low = v128.load(shard + at);
    const high = v128.load(shard + at, 32);
    const n0 = v128.and(low, nibble);
    const n1 = v128.and(i16x8.shr_u(low, 4), nibble);
    const n2 = v128.and(high, nibble);
    const n3 = v128.and(i16x8.shr_u(high, 4), nibble);
    v128.store(sum + at, v128.xor(v128.load(sum + at), products(TABLES, n0, n1, n2, n3)));
    v128.store(sum + at, v128.xor(v128.load(sum + at, 32), products(TABLES + 16, n0, n1, n2, n3)), 32);
  }
}

function products(tables: usize, n0: v128, n1: v128, n2: v128, n3: v128): v128 {
  return v128.xor(
    v128.xor(i8x16.swizzle(v128.load(tables), n0), i8x16.swizzle(v128.load(tables, 32), n1)),
    v128.xor(i8x16.swizzle(v128.load(tables, 64), n2), i8x16.swizzle(v128.load(tables, 96), n3)),
  );
}
