// Stripes to shards and back, and their checksums, exactly as `common/src/stripe` makes them. No method waits, so
// transfers can share the one memory.

import { invert, multiply, unitRow } from "./field";

export type Bytes = Uint8Array<ArrayBuffer>;

/** A stripe, as the gateway describes it. */
export interface Stripe {
  stripe: string;
  len: number;
  data: number;
  /** For each parity shard, each data shard's factor. */
  parity: number[][];
}

export interface Shard {
  bytes: Bytes;
  /** Of its pieces, end to end. */
  checksums: Bytes;
}

interface Kernel {
  memory: WebAssembly.Memory;
  FREE: WebAssembly.Global;
  KEY: WebAssembly.Global;
  DIGEST: WebAssembly.Global;
  TABLES: WebAssembly.Global;
  hash(input: number, len: number): void;
  keyedHash(input: number, len: number): void;
  multiplyAdd(sum: number, shard: number, len: number): void;
}

export const CHECKSUM_BYTES = 16;
const PIECE_BYTES = 16 << 10;
const CODING_UNIT = 64;
const MAX_HASHED_BYTES = 128 << 10;
/** A stripe's padded data, one more shard, and what the hash reads past its input. */
const WORK_PAGES = 130;

export function shardBytes({ len, data }: Stripe): number {
  return Math.ceil(len / data / CODING_UNIT) * CODING_UNIT;
}

export class Coder {
  private readonly kernel: Kernel;
  private readonly memory: Bytes;
  private readonly view: DataView;
  private readonly work: number;

  constructor(instance: WebAssembly.Instance) {
    this.kernel = instance.exports as unknown as Kernel;
    this.kernel.memory.grow(WORK_PAGES);
    this.memory = new Uint8Array(this.kernel.memory.buffer);
    this.view = new DataView(this.kernel.memory.buffer);
    this.work = this.kernel.FREE.value;
  }

  private result(len: number): Bytes {
    return this.memory.subarray(this.kernel.DIGEST.value, this.kernel.DIGEST.value + len);
  }

  /** Of a chunk, in hexadecimal. */
  digest(chunk: Bytes): string {
    if (chunk.length > MAX_HASHED_BYTES) throw new RangeError("the chunk is too long");
    this.memory.set(chunk, this.work);
    this.kernel.hash(this.work, chunk.length);
    return Array.from(this.result(32), (byte) => byte.toString(16).padStart(2, "0")).join("");
  }

  private keyFor({ stripe, data, parity }: Stripe, index: number): void {
    const name = stripe.match(/../g)!.map((digits) => parseInt(digits, 16));
    this.memory.set([...name, data, parity.length, index], this.kernel.KEY.value);
  }

  private checksum(offset: number, address: number, len: number): Bytes {
    this.view.setUint32(this.kernel.KEY.value + 28, offset);
    this.kernel.keyedHash(address, len);
    return this.result(CHECKSUM_BYTES);
  }

  /** Whether the bytes, which claim to begin at `start` in the shard, are exactly what the pieces describe. */
  verify(stripe: Stripe, index: number, start: number, ends: number[], { bytes, checksums }: Shard): boolean {
    if (ends.at(-1) !== start + bytes.length || bytes.length > shardBytes(stripe)) return false;
    this.memory.set(bytes, this.work);
    this.keyFor(stripe, index);
    return ends.every((end, piece) => {
      const from = ends[piece - 1] ?? start;
      if (end <= from || end - from > MAX_HASHED_BYTES || end > start + bytes.length) return false;
      const found = this.checksum(from, this.work + from - start, end - from);
      return found.every((byte, at) => byte === checksums[piece * CHECKSUM_BYTES + at]);
    });
  }

  /** Sums the shards at the start of the work area, each times its factor. Returns where the sum is. */
  private combine(factors: number[], len: number): number {
    const [sum, tables] = [this.work + factors.length * len, this.kernel.TABLES.value];
    this.memory.fill(0, sum, sum + len);
    factors.forEach((factor, index) => {
      for (let entry = 0; entry < 64; entry++) {
        const [nibble, value] = [entry >> 4, entry & 15];
        const product = multiply(factor, value << (4 * nibble));
        this.memory[tables + 32 * nibble + value] = product;
        this.memory[tables + 32 * nibble + 16 + value] = product >> 8;
      }
      this.kernel.multiplyAdd(sum, this.work + index * len, len);
    });
    return sum;
  }

  /** All k+m shards. Full data shards share the memory of `bytes`. */
  encode(stripe: Stripe, bytes: Bytes): Shard[] {
    const len = shardBytes(stripe);
    this.memory.set(bytes, this.work);
    this.memory.fill(0, this.work + bytes.length, this.work + stripe.data * len);
    return Array.from({ length: stripe.data + stripe.parity.length }, (_, index) => {
      const address =
        index < stripe.data ? this.work + index * len : this.combine(stripe.parity[index - stripe.data], len);
      const checksums = new Uint8Array(Math.ceil(len / PIECE_BYTES) * CHECKSUM_BYTES);
      this.keyFor(stripe, index);
      for (let at = 0; at < len; at += PIECE_BYTES) {
        checksums.set(
          this.checksum(at, address + at, Math.min(PIECE_BYTES, len - at)),
          (at / PIECE_BYTES) * CHECKSUM_BYTES,
        );
      }
      const given = bytes.subarray(index * len, (index + 1) * len);
      return { checksums, bytes: given.length === len ? given : this.memory.slice(address, address + len) };
    });
  }

  /** The stripe's bytes, from any k whole shards by their indexes. It detects nothing: they must have been verified. */
  decode(stripe: Stripe, shards: Map<number, Bytes>): Bytes {
    const [len, known] = [shardBytes(stripe), [...shards].slice(0, stripe.data)];
    const bytes = new Uint8Array(stripe.data * len);
    let inverse: number[][] | undefined;
    for (let index = 0; index < stripe.data; index++) {
      let shard = shards.get(index);
      if (!shard) {
        if (!inverse) known.forEach(([, other], place) => this.memory.set(other, this.work + place * len));
        inverse ??= invert(known.map(([row]) => stripe.parity[row - stripe.data] ?? unitRow(stripe.data, row)));
        const address = this.combine(inverse[index], len);
        shard = this.memory.subarray(address, address + len);
      }
      bytes.set(shard, index * len);
    }
    return bytes.subarray(0, stripe.len);
  }
}
