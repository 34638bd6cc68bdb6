// How cells and people are drawn.

import { type GridCell, GridCellKind, type Theme } from "@glideapps/glide-data-grid";
import type { Person } from "./connection";
import { type Sheet, address } from "./model";

export const FILLS = ["yellow", "green", "blue", "red", "gray"];
const PEOPLE = ["#c2255c", "#2b8a3e", "#d9480f", "#6741d9", "#0b7285", "#9c36b5", "#5c7c0d", "#a8620a"];
const MAX_DRAWN_LETTERS = 300;
const LIKE_NUMBER = /^[+-]?[$€£¥]?\d[\d.,]*( ?[$€£¥%])?$/;

export function fillColor(name: string | undefined, isDark: boolean): string | undefined {
  const shades = isDark
    ? ["#5c4d12", "#1f4d2b", "#1b4166", "#66282b", "#444444"]
    : ["#fff3bf", "#d3f9d8", "#d0ebff", "#ffe3e3", "#e9ecef"];
  return shades[FILLS.indexOf(name ?? "")];
}

export function colorOf({ name }: Pick<Person, "name">): string {
  return PEOPLE[[...name].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 9973, 0) % PEOPLE.length];
}

/** For others to find a cell by. Beyond the table there are no ids, only `#` and an index. */
export function whereabouts(sheet: Sheet, row: number, column: number): string {
  return `${sheet.rows.ids[row] ?? `#${row}`}:${sheet.columns.ids[column] ?? `#${column}`}`;
}

export function placeOf(sheet: Sheet, { cell }: Person): [number, number] | undefined {
  const [row, column] = [sheet.rows, sheet.columns].map((order, axis) => {
    const id = cell?.split(":")[axis] ?? "";
    return /^#\d{1,7}$/.test(id) ? Number(id.slice(1)) : order.places.get(id);
  });
  return row === undefined || column === undefined ? undefined : [row, column];
}

export function describePerson(sheet: Sheet, person: Person): string {
  const place = placeOf(sheet, person);
  return place ? `${person.name} is in ${address(...place)}` : `${person.name} is here`;
}

export function gridTheme(isDark: boolean): Partial<Theme> {
  const [paper, margin, raised, ink, faint, line, accent] = isDark
    ? ["#242424", "#2e2e2e", "#3b3b3b", "#dedede", "#a0a0a0", "#424242", "#4dabf7"]
    : ["#ffffff", "#f8f9fa", "#e9ecef", "#212529", "#6c757d", "#dee2e6", "#1971c2"];
  return {
    accentColor: accent,
    accentLight: `${accent}22`,
    textHeaderSelected: paper,
    bgCell: paper,
    bgHeader: margin,
    bgHeaderHasFocus: raised,
    bgHeaderHovered: raised,
    textDark: ink,
    textMedium: faint,
    textLight: faint,
    textHeader: faint,
    borderColor: line,
    baseFontStyle: "14px",
    markerFontStyle: "12px",
    headerFontStyle: "600 12px",
    fontFamily: getComputedStyle(document.body).fontFamily,
  };
}

export function gridCell(sheet: Sheet, row: number, column: number, isDark: boolean): GridCell {
  const text = sheet.text(row, column);
  const [bold, italic, align, fill] = (["bold", "italic", "align", "fill"] as const).map((property) =>
    sheet.format(row, column, property),
  );
  const bgCell = fillColor(fill, isDark);
  const baseFontStyle = `${italic ? "italic " : ""}${bold ? "700 " : ""}14px`;
  const own = (["left", "center", "right"] as const).find((side) => side === align);
  return {
    kind: GridCellKind.Text,
    allowOverlay: false,
    data: text,
    displayData: text.slice(0, MAX_DRAWN_LETTERS).replace(/\r\n|[\r\n]/g, " ↵ "),
    contentAlign: own ?? (LIKE_NUMBER.test(text) ? "right" : "left"),
    themeOverride: bold || italic || bgCell ? { baseFontStyle, ...(bgCell && { bgCell }) } : undefined,
  };
}

/** By what its first rows hold, leaving out a title's own. */
export function fittingWidth(sheet: Sheet, column: number): number {
  let letters = 0;
  for (let row = 0; row < Math.min(sheet.rows.length, 50); row++) {
    if (column === 0 && row < 3 && sheet.columns.length > 1 && !sheet.text(row, 1)) continue;
    const text = sheet.text(row, column).slice(0, 50);
    letters = Math.max(letters, text.length + (text.match(/[\u2e80-\ud7ff]/g)?.length ?? 0));
  }
  return Math.min(Math.max(100, letters * 8 + 24), 320, innerWidth / 2);
}
