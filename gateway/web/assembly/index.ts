// AssemblyScript, which `npm run build` compiles to WebAssembly with SIMD. The caller lays out the memory past `FREE`.

export { DIGEST, KEY, hash, keyedHash } from "./blake3";
export { TABLES, multiplyAdd } from "./field";

export const FREE: usize = (__heap_base + 63) & ~63;
