// Every change that a person can make. Each is one step of their undo, and throws before it changes anything.

import { AUTOMATIC, type Area, type Axes, MAX_CELLS, MAX_COLUMNS, OWN, type Property, type Sheet } from "./model";
import { idOf, slotOf } from "./model";
import { narrowed } from "./references";

/** Well within what the gateway takes in one message. */
const MAX_EDIT_BYTES = 12 << 20;
const ENTRY_BYTES = 64;

/** An edit that something else has overwritten, or whose row or column it has removed. */
export interface Conflict {
  at: string;
  key: string;
  lost: string;
  typed: string;
  kept: string | null;
  /** The removed row, and the id of the one above it. */
  row: string | null;
  above: string | null;
}

export function freshId(): string {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  return `n${(high >>> 12).toString(36)}${low.toString(36)}`;
}

function requireSize(rows: number, columns: number): void {
  if (rows * Math.max(columns, 1) > MAX_CELLS || columns > MAX_COLUMNS)
    throw new Error("a sheet holds up to 2 million cells, in up to 16,384 columns");
}

function requireSmall(entries: number, bytes = 0): void {
  if (entries * ENTRY_BYTES + bytes > MAX_EDIT_BYTES)
    throw new Error("that is too much for one edit: do it in parts, of up to 100,000 cells or 4 MB");
}

function put(sheet: Sheet, axis: keyof Axes, at: number, items: string[]): void {
  sheet.arrays[axis].insert(sheet[axis].offsets[at] ?? sheet.arrays[axis].length, items);
  sheet.forget(axis);
}

function nextSlot(sheet: Sheet): number {
  const used = sheet.columns.ids.map((id) => (slotOf(id) ?? -1) + 1);
  return Math.max(Number(sheet.meta.get("slots")) || 0, ...used);
}

/**
 * Two people who start a row at once get a row each, but two who start a column get the same one.
 * Undo leaves both, since others may have typed there.
 */
export function extend(sheet: Sheet, rows: number, columns: number): void {
  const [moreRows, moreColumns] = [rows - sheet.rows.length, columns - sheet.columns.length];
  if (moreRows <= 0 && moreColumns <= 0) return;
  requireSize(Math.max(rows, sheet.rows.length), Math.max(columns, sheet.columns.length));
  sheet.doc.transact(() => {
    if (moreRows > 0) put(sheet, "rows", sheet.rows.length, Array.from({ length: moreRows }, freshId));
    if (moreColumns <= 0) return;
    const first = nextSlot(sheet);
    const id = (_: unknown, by: number): string => (first + by < 2 * MAX_COLUMNS ? `${first + by}` : freshId());
    put(sheet, "columns", sheet.columns.length, Array.from({ length: moreColumns }, id));
    sheet.meta.set("slots", `${first + moreColumns}`);
  }, AUTOMATIC);
}

/** `cells` are entries of the map of that name. `adjust` sees each once the table is large enough. */
export function write(
  sheet: Sheet,
  top: number,
  left: number,
  cells: string[][],
  adjust: (cell: string, row: number, column: number) => string = (cell) => cell,
): void {
  const all = cells.flat();
  requireSmall(all.length, new Blob(all).size);
  const widths = cells.map((row) => row.findLastIndex((cell) => cell !== "'") + 1);
  const [height, width] = [widths.findLastIndex(Boolean) + 1, widths.reduce((one, other) => Math.max(one, other), 0)];
  if (height) extend(sheet, top + height, left + width);
  sheet.doc.transact(() => {
    cells.forEach((row, down) =>
      row.forEach((given, by) => {
        const [key, cell] = [sheet.key(top + down, left + by), adjust(given, top + down, left + by)];
        if (key && cell !== sheet.cell(top + down, left + by)) sheet.cells.set(key, cell);
      }),
    );
  }, OWN);
}

export function clear(sheet: Sheet, area: Area): void {
  const inside = sheet.within(area);
  requireSmall(inside.width * inside.height);
  sheet.doc.transact(() => {
    sheet.read(inside, (row, column) => {
      if (sheet.cell(row, column) !== "'") sheet.cells.set(sheet.key(row, column)!, "'");
      sheet.formats.delete(`${sheet.key(row, column)}:image`);
    });
  }, OWN);
}

export function format(sheet: Sheet, area: Area, property: Property, value?: string): void {
  if (value && area.width * area.height === 1) extend(sheet, area.y + 1, area.x + 1);
  const inside = sheet.within(area);
  requireSmall(inside.width * inside.height);
  sheet.doc.transact(() => {
    sheet.read(inside, (row, column) => {
      const key = `${sheet.key(row, column)}:${property}`;
      if (!value) sheet.formats.delete(key);
      else if (sheet.formats.get(key) !== value) sheet.formats.set(key, value);
    });
  }, OWN);
}

export function resize(sheet: Sheet, column: number, width: number): void {
  const id = sheet.columns.ids[column];
  if (id !== undefined) sheet.doc.transact(() => sheet.formats.set(`:${id}:width`, `${Math.round(width)}`), OWN);
}

export function insert(sheet: Sheet, axis: keyof Axes, at: number, count: number): void {
  const size = (which: keyof Axes): number => sheet[which].length + (which === axis ? count : 0);
  requireSize(size("rows"), size("columns"));
  requireSmall(count);
  sheet.doc.transact(() => put(sheet, axis, at, Array.from({ length: count }, freshId)), OWN);
}

/** Their cells stay in the maps, for undo to find. */
export function remove(sheet: Sheet, axis: keyof Axes, first: number, count: number): void {
  const [order, array] = [sheet[axis], sheet.arrays[axis]];
  const doomed = new Set(order.ids.slice(first, first + count));
  if (!doomed.size) return;
  sheet.doc.transact(() => {
    if (axis === "columns") sheet.meta.set("slots", `${nextSlot(sheet)}`);
    for (const key of sheet.formulas) {
      const cell = sheet.cells.get(key)!;
      const fitted = narrowed(cell, axis === "rows" ? 0 : 1, order, first, first + doomed.size - 1);
      if (fitted !== cell) sheet.cells.set(key, fitted);
    }
    const goes = array.toArray().map((item) => doomed.has(idOf(item)));
    for (let end = goes.lastIndexOf(true); end >= 0;) {
      const start = goes.lastIndexOf(false, end) + 1;
      array.delete(start, end + 1 - start);
      end = start ? goes.lastIndexOf(true, start - 1) : -1;
    }
  }, OWN);
}

/** Brings a row or a column back if it has been removed, and returns its place. */
export function revive(sheet: Sheet, axis: keyof Axes, item: string, at: number): number {
  if (!sheet[axis].places.has(idOf(item))) sheet.doc.transact(() => put(sheet, axis, at, [item]), OWN);
  return sheet[axis].places.get(idOf(item))!;
}

/** Ends the conflicts, by putting the lost edits back or by leaving things as they are. */
export function settle(sheet: Sheet, conflicts: [string, Conflict][], putsBack: boolean): void {
  sheet.doc.transact(() => {
    for (const [id, { key, lost, row, above }] of conflicts) {
      sheet.conflicts.delete(id);
      if (!putsBack) continue;
      const [rowId, columnId] = key.split(":");
      const at = above === null ? 0 : (sheet.rows.places.get(above) ?? sheet.rows.length) + 1;
      revive(sheet, "rows", row ?? rowId, at);
      revive(sheet, "columns", columnId, sheet.columns.length);
      sheet.cells.set(key, lost);
    }
  }, OWN);
}
