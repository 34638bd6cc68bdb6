// Single elements of GF(2^16), written as the native coder writes them: in a Cantor basis, in which 1 is still one.

const POLYNOMIAL = 0x1002d;
const BASIS = [
  0x0001, 0xacca, 0x3c0e, 0x163e, 0xc582, 0xed2e, 0x914c, 0x4012, 0x6c98, 0x10d8, 0x6a72, 0xb900, 0xfdb8, 0xfb34,
  0xff38, 0x991e,
];
const ORDER = 0xffff;

const [logarithms, powers] = [new Uint16Array(ORDER + 1), new Uint16Array(ORDER)];
{
  const elements = new Uint16Array(ORDER + 1);
  for (let element = 1; element <= ORDER; element++) {
    elements[BASIS.reduce((sum, term, bit) => ((element >> bit) & 1 ? sum ^ term : sum), 0)] = element;
  }
  for (let power = 0, polynomial = 1; power < ORDER; power++) {
    powers[power] = elements[polynomial];
    logarithms[powers[power]] = power;
    polynomial = (polynomial << 1) ^ (polynomial >> 15 ? POLYNOMIAL : 0);
  }
}

export function multiply(a: number, b: number): number {
  return a && b && powers[(logarithms[a] + logarithms[b]) % ORDER];
}

export function unitRow(size: number, index: number): number[] {
  return Array.from({ length: size }, (_, column) => Number(column === index));
}

/** By Gauss-Jordan elimination. Any k rows of a Reed-Solomon code have an inverse. */
export function invert(matrix: number[][]): number[][] {
  const size = matrix.length;
  let rows = matrix.map((row, index) => [...row, ...unitRow(size, index)]);
  for (let column = 0; column < size; column++) {
    const found = rows.findIndex((row, index) => index >= column && row[column]);
    const reciprocal = powers[(ORDER - logarithms[rows[found][column]]) % ORDER];
    const pivot = rows[found].map((value) => multiply(value, reciprocal));
    rows[found] = rows[column];
    rows = rows.map((row, index) =>
      index === column ? pivot : row.map((value, at) => value ^ multiply(pivot[at], row[column])),
    );
  }
  return rows.map((row) => row.slice(size));
}
