// The selection, and the text that is being typed. Both stay with their cells when others insert or delete.

import { CompactSelection, type GridSelection } from "@glideapps/glide-data-grid";
import { useState } from "react";
import { flushSync } from "react-dom";
import { attempt } from "../dialogs";
import { revive, write } from "./edits";
import type { Area, Axes, Order, Sheet } from "./model";
import { asTyped, entered } from "./references";

const NONE = { columns: CompactSelection.empty(), rows: CompactSelection.empty() };

export interface Draft {
  text: string;
  /** Arrows then move within the text, not to the next cell. */
  isRevision: boolean;
  isInBar: boolean;
}

export interface Cursor {
  selection: GridSelection;
  row: number;
  column: number;
  area: Area;
  draft?: Draft;
  select: (selection: GridSelection) => void;
  selectArea: (area: Area) => void;
  /** Without a text, it revises what is there. */
  begin: (text?: string, isInBar?: boolean) => void;
  type: (text: string) => void;
  commit: (down?: number, right?: number) => void;
  cancel: () => void;
}

function follow(index: number, then: Order, now: Order): number {
  return then === now || index >= then.length ? index : (now.places.get(then.ids[index]) ?? index);
}

function ofArea(range: Area): GridSelection {
  return { ...NONE, current: { cell: [range.x, range.y], range, rangeStack: [] } };
}

function carried(selection: GridSelection, then: Axes, now: Axes): GridSelection {
  if (then.rows === now.rows && then.columns === now.columns) return selection;
  const span = (first: number, size: number, axis: keyof Axes): [number, number] => {
    const ends = [first, first + size - 1].map((end) => follow(end, then[axis], now[axis]));
    return [Math.min(...ends), Math.abs(ends[1] - ends[0]) + 1];
  };
  if (!selection.current) {
    const axis = selection.rows.length ? "rows" : "columns";
    const [first, size] = span(selection[axis].first()!, selection[axis].length, axis);
    return { ...NONE, [axis]: CompactSelection.fromSingleSelection([first, first + size]) };
  }
  const { cell, range } = selection.current;
  const [[x, width], [y, height]] = [span(range.x, range.width, "columns"), span(range.y, range.height, "rows")];
  const moved = [follow(cell[0], then.columns, now.columns), follow(cell[1], then.rows, now.rows)] as const;
  return { ...NONE, current: { cell: moved, range: { x, y, width, height }, rangeStack: [] } };
}

function areaOf({ current, rows, columns }: GridSelection, sheet: Sheet): Area {
  if (current) return current.range;
  if (rows.length) return { x: 0, y: rows.first()!, width: sheet.columns.length || 1, height: rows.length };
  return { x: columns.first()!, y: 0, width: columns.length, height: sheet.rows.length || 1 };
}

/** Whole rows or columns count only as one run, so that nothing between two is changed unseen. */
function isUsable({ current, rows, columns }: GridSelection): boolean {
  const run = rows.length ? rows : columns;
  return !!current || (run.length > 0 && run.last()! - run.first()! + 1 === run.length);
}

export function useCursor(sheet: Sheet, mayEdit: boolean): Cursor {
  const [made, setMade] = useState({ selection: ofArea({ x: 0, y: 0, width: 1, height: 1 }), axes: sheet.axes });
  const [draft, setDraft] = useState<Draft & { row: number; column: number; axes: Axes; was: string }>();
  const selection = carried(made.selection, made.axes, sheet.axes);
  const area = areaOf(selection, sheet);
  const [column, row] = selection.current?.cell ?? [area.x, area.y];
  const select = (selection: GridSelection): void => {
    if (isUsable(selection)) setMade({ selection, axes: sheet.axes });
  };

  /** If its row or column has gone meanwhile, that comes back. If someone has taken its empty cell, it gets a new row. */
  function store({ text, axes, ...at }: NonNullable<typeof draft>): [number, number] {
    const place = (axis: keyof Axes, index: number): number =>
      index < axes[axis].length ? revive(sheet, axis, axes[axis].items[index], index) : index;
    const [y, x] = [place("rows", at.row), place("columns", at.column)];
    const free = at.row >= axes.rows.length && sheet.cell(y, x) !== "'" ? sheet.rows.length : y;
    write(sheet, free, x, [[text ? `'${text}` : "'"]], () => entered(text, sheet.axes));
    return [free, x];
  }

  return {
    selection,
    row,
    column,
    area,
    draft,
    select,
    selectArea: (area) => select(ofArea(area)),
    begin: (text, isInBar = false) => {
      if (!mayEdit) return;
      const was = asTyped(sheet.cell(row, column), sheet.axes);
      const isRevision = text === undefined;
      const start = (): void => {
        select(ofArea({ x: column, y: row, width: 1, height: 1 }));
        setDraft({ text: text ?? was, was, isRevision, isInBar, row, column, axes: sheet.axes });
      };
      // The next key must find the field there.
      if (isInBar) start();
      else flushSync(start);
    },
    type: (text) => setDraft((draft) => draft && { ...draft, text }),
    commit: (down = 0, right = 0) => {
      let [y, x] = [row, column];
      const isChanged = draft && (!draft.isRevision || draft.text !== draft.was);
      void attempt(async () => {
        if (isChanged) [y, x] = store(draft);
        setDraft(undefined);
        select(ofArea({ x: Math.max(0, x + right), y: Math.max(0, y + down), width: 1, height: 1 }));
      });
    },
    cancel: () => setDraft(undefined),
  };
}
