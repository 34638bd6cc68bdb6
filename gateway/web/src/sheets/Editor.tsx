import type { DataEditorRef } from "@glideapps/glide-data-grid";
import { Menu } from "@mantine/core";
import { useWindowEvent } from "@mantine/hooks";
import { type ReactNode, useEffect, useRef, useState } from "react";
import { flushSync } from "react-dom";
import { attempt } from "../dialogs";
import { CellField } from "./CellField";
import { copy, fillDown, paste } from "./clipboard";
import type { Connection } from "./connection";
import { clear } from "./edits";
import { Grid } from "./Grid";
import { Header } from "./Header";
import { whereabouts } from "./looks";
import { address } from "./model";
import { Notices } from "./Notices";
import { asTyped } from "./references";
import { StructureItems, Toolbar, addImage, toggle } from "./Toolbar";
import { type Cursor, useCursor } from "./useCursor";
import { useSignal } from "./useSignal";

function useClipboard(connection: Connection, cursor: Cursor): void {
  const { sheet, mayEdit } = connection;
  const inGrid = (needsEditor: boolean, work: (data: DataTransfer) => unknown) => (event: ClipboardEvent) => {
    if (!document.activeElement?.closest(".sheet-grid canvas") || (needsEditor && !mayEdit)) return;
    event.preventDefault();
    void attempt(async () => work(event.clipboardData!));
  };
  const cut = (data: DataTransfer): void => {
    copy(sheet, cursor.area, data, true);
    clear(sheet, cursor.area);
  };
  // A spreadsheet program offers a picture of the cells along with their text.
  const take = (data: DataTransfer): unknown =>
    data.types.includes("text/plain")
      ? cursor.selectArea(paste(sheet, cursor.area, data))
      : data.files[0] && addImage(connection, cursor, data.files[0]);
  useWindowEvent(
    "copy",
    inGrid(false, (data) => copy(sheet, cursor.area, data, false)),
  );
  useWindowEvent("cut", inGrid(true, cut));
  useWindowEvent("paste", inGrid(true, take));
}

export function Editor({ name, connection }: { name: string; connection: Connection }): ReactNode {
  const { sheet, mayEdit } = connection;
  useSignal(sheet.changed);
  const [cursor, grid] = [useCursor(sheet, mayEdit), useRef<DataEditorRef>(null)];
  const [menu, setMenu] = useState<{ left: number; top: number }>();
  const { row, column, draft } = cursor;
  const [here, focus] = [whereabouts(sheet, row, column), (): void => grid.current?.focus()];
  useEffect(() => connection.moveTo(here), [connection, here]);
  useClipboard(connection, cursor);
  useWindowEvent("beforeunload", (event) => draft && event.preventDefault());
  useWindowEvent(
    "pointerdown",
    ({ target }) => draft && !(target as Element).closest("[data-draft]") && flushSync(() => cursor.commit()),
    { capture: true },
  );

  function shortcut(key: string, withShift: boolean): boolean {
    const work = {
      z: () => (withShift ? sheet.undo.redo() : sheet.undo.undo()),
      y: () => sheet.undo.redo(),
      b: () => toggle(sheet, cursor, "bold"),
      i: () => toggle(sheet, cursor, "italic"),
      d: () => fillDown(sheet, cursor.area),
    }[key];
    if (work && mayEdit) void attempt(async () => work());
    return !!work;
  }

  function goTo(y: number, x: number): void {
    flushSync(() => cursor.selectArea({ x, y, width: 1, height: 1 }));
    grid.current?.scrollTo(x, y);
  }

  return (
    <div className="page">
      <Header name={name} connection={connection} goTo={goTo} />
      {mayEdit && <Toolbar connection={connection} cursor={cursor} done={focus} />}
      <div className="sheet-bar">
        <span aria-label="Address">{address(row, column)}</span>
        <CellField
          aria-label="Contents"
          readOnly={!mayEdit}
          value={draft?.text ?? asTyped(sheet.cell(row, column), sheet.axes)}
          onFocus={() => draft || cursor.begin(undefined, true)}
          cursor={cursor}
          done={focus}
        />
      </div>
      <Grid
        connection={connection}
        cursor={cursor}
        grid={grid}
        shortcut={shortcut}
        openMenu={(left, top) => mayEdit && setMenu({ left, top })}
      />
      <Notices connection={connection} />
      {menu && (
        <Menu
          opened
          position="bottom-start"
          offset={0}
          returnFocus={false}
          onClose={() => (setMenu(undefined), focus())}
        >
          <Menu.Target>
            <div style={{ position: "fixed", ...menu }} />
          </Menu.Target>
          <Menu.Dropdown>
            <StructureItems sheet={sheet} cursor={cursor} />
          </Menu.Dropdown>
        </Menu>
      )}
    </div>
  );
}
