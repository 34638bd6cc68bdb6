// Copy and paste, as tab-separated text. What comes from another program is always text, whatever it looks like.

import Papa from "papaparse";
import { write } from "./edits";
import type { Area, Sheet } from "./model";
import { shifted } from "./references";

const OWN_TYPE = "application/x-dfs-sheet";
/** As the gateway's export does it. */
const LIKE_FORMULA = /^ *([=@\t\r\n＝＠]|[+\-＋－](?![\d.,%]*$))/;

interface Copied {
  sheet: Sheet;
  token: string;
  from: Area;
  cells: string[][];
  isCut: boolean;
}

/** The last copy made here. Only this brings formulas along. */
let copied: Copied | undefined;

export function asText(sheet: Sheet, area: Area, delimiter: string): string {
  const rows = sheet.read(area, (row, column) => sheet.text(row, column));
  return Papa.unparse(rows, { delimiter, escapeFormulae: LIKE_FORMULA });
}

export function copy(sheet: Sheet, area: Area, data: DataTransfer, isCut: boolean): void {
  const [from, token] = [sheet.within(area), `${Math.random()}`];
  copied = { sheet, token, from, isCut, cells: sheet.read(from, (row, column) => sheet.cell(row, column)) };
  data.setData("text/plain", asText(sheet, from, "\t"));
  data.setData(OWN_TYPE, token);
}

function parse(text: string): string[][] {
  const body = text.replace(/(\r\n|\n|\r)$/, "");
  const { data, errors } = Papa.parse<string[]>(body, { delimiter: "\t" });
  // Spreadsheets quote only cells with tabs or line breaks, so any other quote is a part of the text.
  const hasQuoting = !errors.length && data.some((row) => row.some((cell) => /[\t\r\n]/.test(cell)));
  return hasQuoting ? data : body.split(/\r\n|\n|\r/).map((line) => line.split("\t"));
}

/** A selection that is a multiple of the block gets it repeated. */
function tile(sheet: Sheet, to: Area, block: string[][], from?: Area): Area {
  const [high, wide] = [block.length, block.reduce((most, row) => Math.max(most, row.length), 0)];
  if (!high || !wide) return to;
  const fits = to.height % high === 0 && to.width % wide === 0;
  const area = fits ? to : { ...to, width: wide, height: high };
  const cells = sheet.read(area, (row, column) => block[(row - to.y) % high][(column - to.x) % wide] ?? "'");
  write(sheet, to.y, to.x, cells, (cell, row, column) => {
    if (!from) return cell;
    return shifted(
      cell,
      [row - from.y - ((row - to.y) % high), column - from.x - ((column - to.x) % wide)],
      sheet.axes,
    );
  });
  return area;
}

/** Returns the area that it has filled. */
export function paste(sheet: Sheet, to: Area, data: DataTransfer): Area {
  if (copied?.token === data.getData(OWN_TYPE) && copied.sheet === sheet)
    return tile(sheet, to, copied.cells, copied.isCut ? undefined : copied.from);
  const unguarded = (text: string): string =>
    data.types.includes(OWN_TYPE) && text.startsWith("'") && LIKE_FORMULA.test(text.slice(1)) ? text : `'${text}`;
  const text = data.getData("text/plain");
  const rows = data.types.includes(OWN_TYPE) ? Papa.parse<string[]>(text, { delimiter: "\t" }).data : parse(text);
  return tile(
    sheet,
    to,
    rows.map((row) => row.map(unguarded)),
  );
}

export function fillDown(sheet: Sheet, area: Area): void {
  const from = { ...area, height: 1 };
  const first = sheet.read(from, (row, column) => sheet.cell(row, column));
  tile(sheet, area, first, from);
}
