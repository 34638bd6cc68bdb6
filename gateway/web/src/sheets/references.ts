// A formula is kept as its source and its references, as in `sheet/src/formula.rs`. Those name rows and columns by id.

import { type Axes, type Order, columnName, parsed } from "./model";

/** An id, an index beyond the table, or all of them. */
type Place = string | number | null;
/** The last says which has a `$`: 1 for the row, and 2 for the column. */
type Corner = [row: Place, column: Place, fixed: number];
type Part = string | Corner[];

const [COLUMN, ROW] = [String.raw`\$?[A-Z]{1,3}`, String.raw`\$?[1-9]\d{0,6}`];
const REFERENCE = `${COLUMN}${ROW}(?::${COLUMN}${ROW})?|${COLUMN}:${COLUMN}|${ROW}:${ROW}`;
const TOKENS = new RegExp(String.raw`("[^"]*"|(?<![\w.$])(?:${REFERENCE})(?![\w.(]))`, "i");

function isPart(part: unknown): part is Part {
  const isCorner = (corner: unknown): boolean => Array.isArray(corner) && corner.length === 3;
  return typeof part === "string" || (Array.isArray(part) && [1, 2].includes(part.length) && part.every(isCorner));
}

function partsOf(cell: string): Part[] {
  const parts = parsed<unknown>(cell.slice(1));
  return Array.isArray(parts) && parts.every(isPart) ? parts : ["#ERROR!"];
}

function indexOf(place: Place, order: Order): number | undefined {
  if (typeof place === "string") return order.places.get(place);
  return Number.isInteger(place) && place! >= 0 ? place! : undefined;
}

function corner(text: string, { rows, columns }: Axes): Corner {
  const [, columnMark, letters, rowMark, digits] = /^(?:(\$?)([A-Z]+))?(\$?)(\d*)$/.exec(text.toUpperCase())!;
  const column = [...(letters ?? "")].reduce((sum, letter) => sum * 26 + letter.charCodeAt(0) - 64, 0) - 1;
  const place = (index: number, order: Order): Place => (index < 0 ? null : (order.ids[index] ?? index));
  return [place(Number(digits) - 1, rows), place(column, columns), (rowMark ? 1 : 0) + (columnMark ? 2 : 0)];
}

function spelt([row, column, fixed]: Corner, { rows, columns }: Axes): string | undefined {
  const [y, x] = [indexOf(row, rows), indexOf(column, columns)];
  if ((row !== null && y === undefined) || (column !== null && x === undefined)) return undefined;
  const letters = x === undefined ? "" : (fixed & 2 ? "$" : "") + columnName(x);
  return letters + (y === undefined ? "" : `${fixed & 1 ? "$" : ""}${y + 1}`);
}

/** What a person has typed into a cell, as an entry of `cells`. This is the only way to a formula. */
export function entered(typed: string, axes: Axes): string {
  if (/^'+=/.test(typed)) return typed;
  if (!typed.startsWith("=") || typed === "=") return `'${typed}`;
  const part = (text: string, index: number): Part =>
    index % 2 && !text.startsWith('"') ? text.split(":").map((end) => corner(end, axes)) : text;
  return `=${JSON.stringify(typed.slice(1).split(TOKENS).map(part).filter(Boolean))}`;
}

/** The opposite of `entered`. */
export function asTyped(cell: string, axes: Axes): string {
  if (!cell.startsWith("=")) return /^'+=/.test(cell) ? cell : cell.slice(1);
  const text = (part: Part): string => {
    if (typeof part === "string") return part;
    const ends = part.map((end) => spelt(end, axes));
    return ends.includes(undefined) ? "#REF!" : ends.join(":");
  };
  return `=${partsOf(cell).map(text).join("")}`;
}

/** The first and last column of each reference. */
export function columnsUsed(cell: string, { columns }: Axes): [number, number][] {
  const parts = partsOf(cell);
  const span = (corners: Corner[]): [number, number] => {
    const ends = corners.flatMap(([, column]) => (column === null ? [0, Infinity] : (indexOf(column, columns) ?? [])));
    return [Math.min(...ends), Math.max(...ends)];
  };
  const references = parts.filter((part) => typeof part !== "string");
  // As in `A1:INDEX(C:C, 3)`.
  const joinsRanges = parts.some((part) => typeof part === "string" && !part.startsWith('"') && part.includes(":"));
  return joinsRanges ? [span(references.flat())] : references.map(span);
}

function rewritten(cell: string, change: (reference: Corner[]) => Part): string {
  if (!cell.startsWith("=")) return cell;
  return `=${JSON.stringify(partsOf(cell).map((part) => (typeof part === "string" ? part : change(part))))}`;
}

/** For a copy that lies so many rows and columns away. */
export function shifted(cell: string, by: [number, number], { rows, columns }: Axes): string {
  return rewritten(cell, (reference) => {
    const moved = reference.map((end) =>
      [rows, columns].map((order, axis) => {
        if (end[axis] === null || end[2] & (axis + 1)) return end[axis];
        const index = (indexOf(end[axis], order) ?? -Infinity) + by[axis];
        return index < 0 ? undefined : (order.ids[index] ?? index);
      }),
    );
    if (moved.flat().includes(undefined)) return "#REF!";
    return moved.map(([row, column], end) => [row, column, reference[end][2]] as Corner);
  });
}

/** Pulls the ends of each range out of the rows or columns `first..=last`, which are about to go. */
export function narrowed(cell: string, axis: 0 | 1, order: Order, first: number, last: number): string {
  return rewritten(cell, (reference) => {
    const ends = reference.map((end) => indexOf(end[axis], order) ?? NaN);
    return reference.map((end, which) => {
      const [own, other] = [ends[which], ends[1 - which]];
      if (!(own >= first && own <= last && (other < first || other > last))) return end;
      const inward = other > last ? last + 1 : first - 1;
      return end.with(axis, order.ids[inward] ?? first) as Corner;
    });
  });
}
