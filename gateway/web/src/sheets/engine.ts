// Formulas, by IronCalc. It gets only the columns that they read, and each cell as plainly a number or plainly a text.

import init, { Model } from "@ironcalc/wasm";
import { MAX_COLUMNS, type Sheet, parsed } from "./model";
import { asTyped, columnsUsed } from "./references";

const MAX_ROWS = 1_048_576;
const NUMBER = 1;
/** The engine's general format rounds to about ten digits. */
const ALL_DIGITS = "0.00000000000000E+00";
/** These read cells that the formula does not name, or give each browser another result. */
const UNSUPPORTED = /\b(INDIRECT|OFFSET|RAND|RANDBETWEEN|RANDARRAY|NOW)\s*\(/i;
const GIVES_DATE = /^=\s*(DATE|TODAY|EDATE|EOMONTH|WORKDAY)\([^()]*\)\s*([+-]\s*\d+\s*)?$/i;
const ISO_DATE = /^\d{4}-\d\d-\d\d$/;
const DAY_MS = 86_400_000;
const DAY_OF_1970 = 25_569;

const WITH_POINT = /^[+-]?(\d+|[1-9]\d{0,2}(,\d{3})+)?(\.\d+)?(e[+-]?\d+)?$/i;
const WITH_COMMA = /^[+-]?(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?$/;
/** What can be read in only that one way. */
const [SURELY_COMMA, SURELY_POINT] = [/^[+-]?[\d.]+,(\d{1,2}|\d{4,})$/, /^[+-]?[\d,]+\.(\d{1,2}|\d{4,})$/];

function bare(text: string): string {
  return text.replace(/^\s*([+-]?)[$€£¥]?\s*|\s*[$€£¥%]?\s*$/g, "$1");
}

/** The engine would take `+1+1` for a formula, and `01/02/2024` for January. */
function input(text: string, hasDecimalCommas: boolean): string {
  if (!text || ISO_DATE.test(text) || /^(TRUE|FALSE)$/i.test(text)) return text;
  const digits = text.length < 64 ? bare(text) : "";
  let number = NaN;
  if (hasDecimalCommas && WITH_COMMA.test(digits)) number = Number(digits.replaceAll(".", "").replace(",", "."));
  else if (/\d/.test(digits) && WITH_POINT.test(digits)) number = Number(digits.replaceAll(",", ""));
  return Number.isFinite(number) ? `${text.includes("%") ? number / 100 : number}` : `'${text}`;
}

function usesDecimalCommas(sheet: Sheet, texts: Iterable<string>): boolean {
  let votes = 0;
  let isOpen = false;
  for (const text of texts) {
    if (text.length >= 64 || !/[.,]/.test(text)) continue;
    votes += Number(SURELY_COMMA.test(bare(text))) - Number(SURELY_POINT.test(bare(text)));
    isOpen ||= WITH_COMMA.test(bare(text));
  }
  if (votes) return votes > 0;
  return isOpen && parsed<{ delimiter: string }>(sheet.meta.get("dialect"))?.delimiter === "semicolon";
}

export class Engine {
  private model?: Model;
  /** What the model has, by `row * MAX_COLUMNS + column`. */
  private given = new Map<number, string>();
  /** The model keeps every edit for an undo of its own. */
  private edits = 0;

  static async load(): Promise<Engine> {
    await init();
    return new Engine();
  }

  free(): void {
    this.model?.free();
    [this.model, this.given, this.edits] = [undefined, new Map(), 0];
  }

  /** The text of each formula's result, by its key. */
  evaluate(sheet: Sheet): Map<string, string> {
    try {
      return this.attempt(sheet);
    } catch {
      // A model that has trapped cannot even be freed.
      [this.model, this.given] = [undefined, new Map()];
      return new Map([...sheet.formulas].map((key) => [key, "#ERROR!"]));
    }
  }

  private attempt(sheet: Sheet): Map<string, string> {
    const [formulas, texts, used] = [new Map<number, string>(), new Map<number, string>(), new Set<number>()];
    for (const key of sheet.formulas) {
      const [[row, column] = [MAX_ROWS, 0], cell] = [sheet.find(key), sheet.cells.get(key)!];
      if (row >= MAX_ROWS) continue;
      const typed = asTyped(cell, sheet.axes);
      const source = typed.replace(/"[^"]*"/g, "");
      formulas.set(row * MAX_COLUMNS + column, UNSUPPORTED.test(source) ? "=#NAME?" : typed);
      for (const [first, last] of columnsUsed(cell, sheet.axes))
        for (let at = first; at <= Math.min(last, sheet.columns.length - 1); at++) used.add(at);
    }
    for (const column of used)
      for (let row = 0; row < Math.min(sheet.rows.length, MAX_ROWS); row++) {
        const cell = sheet.cell(row, column);
        if (cell.length > 1 && cell.startsWith("'")) texts.set(row * MAX_COLUMNS + column, cell.slice(1));
      }
    const [hasDecimalCommas, wanted] = [usesDecimalCommas(sheet, texts.values()), new Map(formulas)];
    texts.forEach((text, place) => wanted.set(place, input(text, hasDecimalCommas)));
    this.give(wanted);
    const results = new Map<string, string>();
    for (const [place, formula] of formulas) {
      const key = sheet.key(Math.floor(place / MAX_COLUMNS), place % MAX_COLUMNS)!;
      results.set(key, this.result(place, formula, hasDecimalCommas));
    }
    return results;
  }

  private static spot(place: number): [sheet: number, row: number, column: number] {
    return [0, Math.floor(place / MAX_COLUMNS) + 1, (place % MAX_COLUMNS) + 1];
  }

  private set(place: number, text: string): void {
    const [model, [, row, column]] = [this.model!, Engine.spot(place)];
    if (this.given.has(place)) model.rangeClearAll(0, row, column, row, column);
    if (text) model.setUserInput(0, row, column, text);
    if (text.startsWith("="))
      model.updateRangeStyle({ sheet: 0, row, column, width: 1, height: 1 }, "num_fmt", ALL_DIGITS);
    if (text) this.given.set(place, text);
    else this.given.delete(place);
    this.edits++;
  }

  private give(wanted: Map<number, string>): void {
    if (this.edits > 2 * wanted.size + 10_000) this.free();
    if (!this.model) (this.model = new Model("sheet", "en", "UTC", "en")).pauseEvaluation();
    for (const place of this.given.keys()) if (!wanted.has(place)) this.set(place, "");
    for (const [place, text] of wanted) if (this.given.get(place) !== text) this.set(place, text);
    this.model.evaluate();
    // A result of many cells would fill cells that the file does not have.
    const spills = [...wanted].filter(([place, text]) => text.startsWith("=") && this.spills(place));
    spills.forEach(([place]) => this.set(place, "=#SPILL!"));
    if (spills.length) this.model.evaluate();
  }

  private spills(place: number): boolean {
    const shape = this.model!.getCellArrayStructure(...Engine.spot(place));
    return typeof shape === "object" && "DynamicAnchor" in shape && shape.DynamicAnchor.some((size) => size > 1);
  }

  private result(place: number, formula: string, hasDecimalCommas: boolean): string {
    const text = this.model!.getFormattedCellValue(...Engine.spot(place));
    if (this.model!.getCellType(...Engine.spot(place)) !== NUMBER || !Number.isFinite(Number(text))) return text;
    const day = new Date((Number(text) - DAY_OF_1970) * DAY_MS);
    if (GIVES_DATE.test(formula) && !isNaN(day.getTime())) return day.toISOString().split("T")[0];
    return `${Number(text)}`.replace(".", hasDecimalCommas ? "," : ".");
  }
}
