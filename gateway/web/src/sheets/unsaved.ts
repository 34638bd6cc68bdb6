// This browser's edits until the gateway has saved them. One that someone else's has beaten becomes a conflict.

import { type Conflict, freshId } from "./edits";
import { AUTOMATIC, REMOTE, type Sheet, address } from "./model";
import { asTyped } from "./references";

const MAX_CONFLICTS = 1000;
const MAX_LETTERS = 100;

type Written = Omit<Conflict, "kept" | "typed">;

export class Unsaved {
  readonly updates: Uint8Array[] = [];
  /** The cells that each of those wrote, and the last write to each cell. */
  private readonly writes: Written[][] = [];
  private readonly latest = new Map<string, Written>();

  constructor(
    private readonly sheet: Sheet,
    added: (update: Uint8Array) => void,
  ) {
    let keys: string[] = [];
    sheet.cells.observe(({ keysChanged }, { origin }) => void (keys = origin === REMOTE ? [] : [...keysChanged]));
    sheet.doc.on("update", (update: Uint8Array, origin, _, { changed }) => {
      if (origin === REMOTE) return;
      if ([...changed.keys()].some((type) => Object.values<unknown>(sheet.arrays).includes(type)))
        for (const key of this.latest.keys()) if (!sheet.find(key)) this.latest.delete(key);
      this.writes.push(keys.splice(0).flatMap((key) => this.note(key)));
      this.updates.push(update);
      added(update);
    });
  }

  private note(key: string): Written[] {
    const [place, lost, { items, ids }] = [this.sheet.find(key), this.sheet.cells.get(key), this.sheet.rows];
    this.latest.delete(key);
    if (!place || !lost || lost === "'") return [];
    const written = { at: address(...place), key, lost, row: items[place[0]], above: ids[place[0] - 1] ?? null };
    this.latest.set(key, written);
    return [written];
  }

  /** The oldest has been saved. */
  confirm(): void {
    const { sheet } = this;
    this.updates.shift();
    const own = (this.writes.shift() ?? []).filter((written) => this.latest.get(written.key) === written);
    own.forEach(({ key }) => this.latest.delete(key));
    const beaten = own.filter(({ key, lost }) => sheet.cells.get(key) !== lost || !sheet.find(key));
    if (!beaten.length) return;
    sheet.doc.transact(() => {
      for (const written of beaten.slice(0, Math.max(0, MAX_CONFLICTS - sheet.conflicts.size))) {
        const [place, typed] = [sheet.find(written.key), asTyped(written.lost, sheet.axes).slice(0, MAX_LETTERS)];
        const kept = place ? sheet.text(...place).slice(0, MAX_LETTERS) : null;
        sheet.conflicts.set(freshId(), JSON.stringify({ ...written, typed, kept } satisfies Conflict));
      }
    }, AUTOMATIC);
  }
}
