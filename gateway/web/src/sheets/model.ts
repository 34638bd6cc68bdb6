// The shared document, as `sheet/src/table.rs` describes it. Other people write it, so nothing in it is trusted.

import * as Y from "yjs";

export const MAX_CELLS = 2_000_000;
export const MAX_COLUMNS = 16_384;
/** The origins of transactions: what undo takes back, what it leaves alone, and what the gateway has sent. */
export const [OWN, AUTOMATIC, REMOTE] = [Symbol(), Symbol(), Symbol()];

export type Property = "bold" | "italic" | "align" | "fill" | "image";

export interface Area {
  x: number;
  y: number;
  width: number;
  height: number;
}

export function parsed<T>(json: string | undefined): T | undefined {
  try {
    return JSON.parse(json ?? "") as T;
  } catch {
    return undefined;
  }
}

export function idOf(item: string): string {
  const end = item.indexOf("[");
  return end < 0 ? item : item.slice(0, end);
}

export function slotOf(column: string): number | undefined {
  return /^\d+$/.test(column) && Number(column) < 2 * MAX_COLUMNS ? Number(column) : undefined;
}

export function columnName(index: number): string {
  return (index < 26 ? "" : columnName(Math.floor(index / 26) - 1)) + String.fromCharCode(65 + (index % 26));
}

export function address(row: number, column: number): string {
  return `${columnName(column)}${row + 1}`;
}

/** The rows, or the columns. Two people can bring the same one back at once, and then its first place counts. */
export class Order {
  readonly ids: string[] = [];
  readonly items: string[] = [];
  /** Where each is in the shared array. */
  readonly offsets: number[] = [];
  readonly places = new Map<string, number>();

  constructor(all: string[]) {
    all.forEach((item, offset) => {
      const id = idOf(item);
      if (this.places.has(id)) return;
      this.places.set(id, this.ids.length);
      this.ids.push(id);
      this.items.push(item);
      this.offsets.push(offset);
    });
  }

  get length(): number {
    return this.ids.length;
  }
}

export interface Axes {
  rows: Order;
  columns: Order;
}

export class Signal {
  private readonly listeners = new Set<() => void>();
  version = 0;

  subscribe(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  raise(): void {
    this.version++;
    this.listeners.forEach((listener) => listener());
  }
}

export class Sheet {
  readonly doc = new Y.Doc();
  readonly arrays = { rows: this.doc.getArray<string>("rows"), columns: this.doc.getArray<string>("columns") };
  /** `'` and a text, or `=` and a formula. Nothing but that first character makes a formula. */
  readonly cells = this.doc.getMap<string>("cells");
  readonly results = this.doc.getMap<string>("results");
  readonly formats = this.doc.getMap<string>("formats");
  readonly conflicts = this.doc.getMap<string>("conflicts");
  readonly meta = this.doc.getMap<string>("meta");
  readonly undo = new Y.UndoManager([this.arrays.rows, this.arrays.columns, this.cells, this.formats], {
    trackedOrigins: new Set([OWN]),
    captureTimeout: 0,
  });
  readonly changed = new Signal();
  /** The keys of the cells that have formulas, and images. */
  readonly formulas = new Set<string>();
  readonly images = new Set<string>();
  /** What this browser has worked out, which may be ahead of `results`. */
  worked = new Map<string, string>();
  private orders: Partial<Axes> = {};
  private slots = new Map<string, string[]>();

  constructor() {
    for (const axis of ["rows", "columns"] as const) this.arrays[axis].observe(() => this.forget(axis));
    this.cells.observe(({ keysChanged }) => {
      for (const key of keysChanged) this.formulas[this.cells.get(key)?.startsWith("=") ? "add" : "delete"](key);
    });
    this.formats.observe(({ keysChanged }) => {
      for (const key of keysChanged)
        if (key.endsWith(":image")) this.images[this.formats.has(key) ? "add" : "delete"](key);
    });
    this.doc.on("update", () => this.changed.raise());
  }

  /** Within a transaction, the observers have not run yet. */
  forget(axis: keyof Axes): void {
    this.orders[axis] = undefined;
  }

  get rows(): Order {
    return (this.orders.rows ??= new Order(this.arrays.rows.toArray()));
  }

  get columns(): Order {
    return (this.orders.columns ??= new Order(this.arrays.columns.toArray()));
  }

  get axes(): Axes {
    return { rows: this.rows, columns: this.columns };
  }

  /** Nothing beyond the table. */
  key(row: number, column: number): string | undefined {
    const [rowId, columnId] = [this.rows.ids[row], this.columns.ids[column]];
    return rowId === undefined || columnId === undefined ? undefined : `${rowId}:${columnId}`;
  }

  find(key: string): [number, number] | undefined {
    const [rowId, columnId] = key.split(":");
    const [row, column] = [this.rows.places.get(rowId), this.columns.places.get(columnId)];
    return row === undefined || column === undefined ? undefined : [row, column];
  }

  private original(row: number, column: number): string {
    const [id, slot] = [this.rows.ids[row], slotOf(this.columns.ids[column])];
    if (slot === undefined) return "";
    if (!this.slots.has(id)) {
      const slots = parsed<unknown>(this.rows.items[row].slice(id.length));
      this.slots.set(id, Array.isArray(slots) && slots.every((text) => typeof text === "string") ? slots : []);
    }
    return this.slots.get(id)![slot] ?? "";
  }

  /** As an entry of `cells`. */
  cell(row: number, column: number): string {
    const key = this.key(row, column);
    return key === undefined ? "'" : (this.cells.get(key) ?? `'${this.original(row, column)}`);
  }

  text(row: number, column: number): string {
    const cell = this.cell(row, column);
    if (cell.startsWith("'")) return cell.slice(1);
    const key = this.key(row, column)!;
    return this.worked.get(key) ?? this.results.get(key) ?? "";
  }

  format(row: number, column: number, property: Property): string | undefined {
    return this.formats.get(`${this.key(row, column)}:${property}`);
  }

  /** The part of an area that is within the table. */
  within({ x, y, width, height }: Area): Area {
    const fit = (start: number, size: number, end: number): number => Math.max(0, Math.min(size, end - start));
    return { x, y, width: fit(x, width, this.columns.length), height: fit(y, height, this.rows.length) };
  }

  read<T>({ x, y, width, height }: Area, of: (row: number, column: number) => T): T[][] {
    return Array.from({ length: height }, (_, down) => Array.from({ length: width }, (_, by) => of(y + down, x + by)));
  }
}
