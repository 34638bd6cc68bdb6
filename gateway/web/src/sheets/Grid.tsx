import { DataEditor, type DataEditorRef, type DrawCellCallback } from "@glideapps/glide-data-grid";
import type { GridKeyEventArgs, Item } from "@glideapps/glide-data-grid";
import { useComputedColorScheme } from "@mantine/core";
import { type ReactNode, type RefObject, useLayoutEffect, useMemo, useRef, useState } from "react";
import { url } from "../api";
import { attempt } from "../dialogs";
import { CellField } from "./CellField";
import type { Connection } from "./connection";
import { clear, resize } from "./edits";
import { colorOf, fittingWidth, gridCell, gridTheme, placeOf } from "./looks";
import { MAX_COLUMNS, columnName } from "./model";
import type { Cursor } from "./useCursor";

const [ROW_HEIGHT, IMAGE_ROW_HEIGHT] = [30, 96];
/** Empty ones to type into. */
const [SPARE_ROWS, SPARE_COLUMNS, LEAST_COLUMNS] = [60, 3, 16];
/** The app has its own editor and clipboard, which know about formulas and about rows that move. */
const KEYS = { copy: false, paste: false, cut: false, search: false, clear: false, activateCell: "Enter|F2" };

function drawImage({ ctx, rect }: Parameters<DrawCellCallback>[0], image: HTMLImageElement | ImageBitmap): void {
  const scale = Math.min((rect.width - 8) / image.width, (rect.height - 8) / image.height, 1);
  const [width, height] = [image.width * scale, image.height * scale];
  ctx.drawImage(image, rect.x + (rect.width - width) / 2, rect.y + (rect.height - height) / 2, width, height);
}

function drawName({ ctx, rect, theme }: Parameters<DrawCellCallback>[0], name: string): void {
  ctx.save();
  [ctx.font, ctx.textAlign, ctx.textBaseline] = [`600 9px ${theme.fontFamily}`, "left", "middle"];
  const width = Math.min(ctx.measureText(name).width + 6, rect.width);
  ctx.fillStyle = colorOf({ name });
  ctx.fillRect(rect.x, rect.y, width, 10);
  ctx.fillStyle = "white";
  ctx.fillText(name, rect.x + 3, rect.y + 5.5, width - 6);
  ctx.restore();
}

function useWidths({ sheet }: Connection, count: number): [number[], (column: number, width?: number) => void] {
  const fitted = useRef(new Map<string, number>()).current;
  const [dragged, setDragged] = useState<[number, number]>();
  const widths = Array.from({ length: count }, (_, column) => {
    const id = sheet.columns.ids[column] ?? `#${column}`;
    if (!fitted.has(id)) fitted.set(id, fittingWidth(sheet, column));
    const shared = Math.min(Math.max(Number(sheet.formats.get(`:${id}:width`)) || 0, 0), 2000);
    return dragged?.[0] === column ? dragged[1] : shared || fitted.get(id)!;
  });
  const drag = (column: number, width?: number): void => {
    if (width) fitted.set(sheet.columns.ids[column] ?? `#${column}`, width);
    setDragged(width ? [column, width] : undefined);
  };
  return [widths, drag];
}

export function Grid({
  connection,
  cursor,
  grid,
  shortcut,
  openMenu,
}: {
  connection: Connection;
  cursor: Cursor;
  grid: RefObject<DataEditorRef | null>;
  /** Returns whether the key, with Ctrl, means something. */
  shortcut: (key: string, withShift: boolean) => boolean;
  openMenu: (x: number, y: number) => void;
}): ReactNode {
  const { sheet, mayEdit, others, spot } = connection;
  const { row, column, draft } = cursor;
  const isDark = useComputedColorScheme("light", { getInitialValueInEffect: false }) === "dark";
  const theme = useMemo(() => gridTheme(isDark), [isDark]);
  const [frame, field] = [useRef<HTMLDivElement>(null), useRef<HTMLTextAreaElement>(null)];
  const [, setScrolled] = useState(0);
  const count = Math.min(Math.max(sheet.columns.length, column + 1, LEAST_COLUMNS) + SPARE_COLUMNS, MAX_COLUMNS);
  const [widths, drag] = useWidths(connection, count);
  const tallRows = new Set([...sheet.images].map((key) => sheet.find(key)?.[0]));
  const visitors = others.flatMap((person) => {
    const place = placeOf(sheet, person);
    return place ? [{ name: person.name, y: place[0], x: place[1] }] : [];
  });

  const isTyping = !!draft && !draft.isInBar;
  useLayoutEffect(() => {
    const [cell, outer] = [grid.current?.getBounds(column, row), frame.current?.getBoundingClientRect()];
    if (!field.current || !cell || !outer) return;
    const [left, top] = [cell.x - outer.x, cell.y - outer.y].map((pixels) => `${pixels}px`);
    Object.assign(field.current.style, { left, top, minWidth: `${cell.width}px`, minHeight: `${cell.height}px` });
  });
  useLayoutEffect(() => {
    if (!isTyping) return;
    field.current?.focus({ preventScroll: true });
    field.current?.setSelectionRange(field.current.value.length, field.current.value.length);
  }, [isTyping, field]);

  function press(event: GridKeyEventArgs): void {
    const { key, ctrlKey, metaKey, altKey, shiftKey } = event;
    // Windows reports AltGr as Ctrl and Alt.
    const isCommand = (ctrlKey && !altKey) || metaKey;
    const isLetter = !isCommand && [...key].length === 1 && !(key === " " && shiftKey);
    if (isLetter || ["Dead", "Process"].includes(key)) {
      grid.current?.scrollTo(column, row);
      cursor.begin(isLetter ? key : "");
      if (isLetter) event.preventDefault();
    } else if (isCommand && shortcut(key.toLowerCase(), shiftKey)) event.preventDefault();
    else return;
    event.cancel();
  }

  const draw: DrawCellCallback = (args, drawText) => {
    const image = sheet.format(args.row, args.col, "image");
    const address = image && url("sheet-images", spot, { image });
    const loaded = address && args.imageLoader.loadOrGetImage(address, args.col + 1, args.row);
    if (loaded) drawImage(args, loaded);
    drawText();
    const visitor = visitors.find(({ x, y }) => x === args.col && y === args.row);
    if (visitor) drawName(args, visitor.name);
  };

  function menu([x, y]: Item, event: { bounds: { x: number; y: number }; localEventX: number; localEventY: number }) {
    const { area } = cursor;
    const isInside =
      (x < 0 || (x >= area.x && x < area.x + area.width)) && (y < 0 || (y >= area.y && y < area.y + area.height));
    if (!isInside) cursor.selectArea({ x: Math.max(x, 0), y: Math.max(y, 0), width: 1, height: 1 });
    openMenu(event.bounds.x + event.localEventX, event.bounds.y + event.localEventY);
  }

  return (
    <div
      ref={frame}
      className="sheet-grid"
      onContextMenu={(event) => mayEdit && event.target !== field.current && event.preventDefault()}
      // The grid takes the focus a frame after a click, which may be after typing has begun.
      onFocus={({ target }) => !target.matches("[data-draft]") && field.current?.focus({ preventScroll: true })}
    >
      <DataEditor
        ref={grid}
        width="100%"
        height="100%"
        theme={theme}
        columns={widths.map((width, index) => ({ title: columnName(index), width }))}
        rows={Math.max(sheet.rows.length, row + 1) + SPARE_ROWS}
        rowHeight={tallRows.size ? (index) => (tallRows.has(index) ? IMAGE_ROW_HEIGHT : ROW_HEIGHT) : ROW_HEIGHT}
        headerHeight={28}
        rowMarkers={{ kind: "clickable-number", width: 24 + 8 * `${sheet.rows.length + SPARE_ROWS}`.length }}
        getCellContent={([x, y]) => gridCell(sheet, y, x, isDark)}
        drawCell={draw}
        highlightRegions={visitors.map(({ name, x, y }) => ({
          color: colorOf({ name }),
          range: { x, y, width: 1, height: 1 },
          style: "solid-outline",
        }))}
        gridSelection={cursor.selection}
        onGridSelectionChange={cursor.select}
        rangeSelect="rect"
        keybindings={KEYS}
        editOnType={false}
        onKeyDown={press}
        onCellActivated={() => cursor.begin()}
        onDelete={() => {
          if (mayEdit) void attempt(async () => clear(sheet, cursor.area));
          return false;
        }}
        onCellContextMenu={menu}
        onHeaderContextMenu={(x, event) => menu([x, -1], event)}
        onColumnResize={(_, width, index) => drag(index, width)}
        onColumnResizeEnd={(_, width, index) => {
          if (!mayEdit) return;
          resize(sheet, index, width);
          drag(index);
        }}
        onVisibleRegionChanged={() => {
          if (isTyping) setScrolled((times) => times + 1);
          else if (document.activeElement === document.body) grid.current?.focus();
        }}
        maxColumnWidth={2000}
        smoothScrollX
        smoothScrollY
      />
      {isTyping && (
        <CellField
          ref={field}
          className="sheet-field"
          aria-label="Cell"
          value={draft.text}
          cursor={cursor}
          done={() => {
            grid.current?.focus();
            grid.current?.scrollTo(column + 1, row + 1);
          }}
        />
      )}
    </div>
  );
}
