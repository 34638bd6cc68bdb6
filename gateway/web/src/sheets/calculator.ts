// Keeps formulas worked out, and their results in the document, which is where the file gets them from.

import type { Engine } from "./engine";
import { AUTOMATIC, REMOTE, type Sheet } from "./model";

/** Whoever made an edit writes its results at once. The others wait, and write them only if that did not happen. */
const BYSTANDER_MS = [300, 900];
/** Browsers that disagree, say across midnight, must not correct each other for ever. */
const MAX_WRITES_PER_EDIT = 2;
const MAX_RESULTS_PER_UPDATE = 20_000;
const RETRY_MS = 5000;

export class Calculator {
  private engine?: Promise<Engine>;
  private isStale = true;
  private isOwnEdit = false;
  private isStopped = false;
  private writes = 0;
  private lastCostMs = 0;
  private workTimer?: number;
  private writeTimer?: number;

  constructor(
    private readonly sheet: Sheet,
    private readonly mayWrite: () => boolean,
  ) {
    const edited = (_: unknown, { origin }: { origin: unknown }): void => {
      [this.isStale, this.writes] = [true, 0];
      this.isOwnEdit ||= origin !== REMOTE;
      this.check();
    };
    [sheet.arrays.rows, sheet.arrays.columns].forEach((array) => array.observe(edited));
    sheet.cells.observe(edited);
    sheet.results.observe((_, { origin }) => origin === REMOTE && this.check());
  }

  stop(): void {
    this.isStopped = true;
    void this.engine?.then((engine) => engine.free()).catch(() => {});
    this.engine = undefined;
  }

  /** Slow formulas take at most a third of the page's time. */
  check(after = 2 * this.lastCostMs): void {
    this.workTimer ??= setTimeout(() => void this.work(), after);
  }

  private async work(): Promise<void> {
    const { sheet } = this;
    if (this.isStopped || !sheet.formulas.size) return void (this.workTimer = undefined);
    const engine = await (this.engine ??= import("./engine").then(({ Engine }) => Engine.load())).catch(() => null);
    this.workTimer = undefined;
    if (this.isStopped) return;
    if (!engine) {
      this.engine = undefined;
      return this.check(RETRY_MS);
    }
    if (this.isStale) {
      const began = performance.now();
      [sheet.worked, this.isStale] = [engine.evaluate(sheet), false];
      this.lastCostMs = performance.now() - began;
      sheet.changed.raise();
    }
    if (this.isOwnEdit) this.write();
    else this.writeTimer ??= setTimeout(() => this.write(), BYSTANDER_MS[0] + Math.random() * BYSTANDER_MS[1]);
  }

  private write(): void {
    const { sheet } = this;
    clearTimeout(this.writeTimer);
    [this.writeTimer, this.isOwnEdit] = [undefined, false];
    if (this.isStopped || !this.mayWrite() || this.writes >= MAX_WRITES_PER_EDIT) return;
    const differing = [...sheet.worked].filter(([key, text]) => sheet.results.get(key) !== text);
    // In a busy sheet, a bystander's results are never the latest, and the editor's are on their way.
    if (this.isStale || !differing.length) return;
    this.writes++;
    while (differing.length) {
      const some = differing.splice(0, MAX_RESULTS_PER_UPDATE);
      sheet.doc.transact(() => some.forEach(([key, text]) => sheet.results.set(key, text)), AUTOMATIC);
    }
  }
}
