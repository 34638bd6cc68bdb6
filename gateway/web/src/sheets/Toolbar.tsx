import { ActionIcon, ColorSwatch, Divider, FileButton, Group, Menu, useComputedColorScheme } from "@mantine/core";
import { Bold, ImagePlus, Italic, type LucideIcon, PaintBucket, Redo2, Table, Undo2 } from "lucide-react";
import { TextAlignCenter, TextAlignEnd, TextAlignStart } from "lucide-react";
import type { ComponentProps, ReactNode } from "react";
import { HEADERS, refusal, url } from "../api";
import { attempt } from "../dialogs";
import type { Connection } from "./connection";
import { extend, format, insert, remove } from "./edits";
import { FILLS, fillColor } from "./looks";
import type { Property, Sheet } from "./model";
import type { Cursor } from "./useCursor";

const ALIGNMENTS = { left: TextAlignStart, center: TextAlignCenter, right: TextAlignEnd };
const MAX_IMAGE_BYTES = 8 << 20;

export function toggle(sheet: Sheet, { area, row, column }: Cursor, property: Property, value = "1"): void {
  void attempt(async () => format(sheet, area, property, sheet.format(row, column, property) === value ? "" : value));
}

export async function addImage({ sheet, spot }: Connection, { row, column }: Cursor, body: File): Promise<void> {
  if (body.size > MAX_IMAGE_BYTES) throw new Error("an image may have up to 8 MiB");
  const key = sheet.key(row, column);
  const response = await fetch(url("sheet-images", spot), { method: "POST", headers: HEADERS, body }).catch(() => {
    throw refusal(0, "");
  });
  if (!response.ok) throw refusal(response.status, await response.text());
  const { image } = (await response.json()) as { image: string };
  // Rows may have moved during the upload.
  const [y, x] = (key && sheet.find(key)) || [row, column];
  extend(sheet, y + 1, x + 1);
  format(sheet, { x, y, width: 1, height: 1 }, "image", image);
}

export function StructureItems({ sheet, cursor: { area } }: { sheet: Sheet; cursor: Cursor }): ReactNode {
  const axes = [
    ["rows", area.y, area.height, "above", "below"],
    ["columns", area.x, area.width, "left", "right"],
  ] as const;
  return axes.map(([axis, first, count, before, after]) => {
    const what = count === 1 ? axis.slice(0, -1) : `${count.toLocaleString()} ${axis}`;
    const item = (label: string, work: () => void, color?: string): ReactNode => (
      <Menu.Item color={color} disabled={first >= sheet[axis].length} onClick={() => attempt(async () => work())}>
        {label}
      </Menu.Item>
    );
    return (
      <div key={axis}>
        {axis === "columns" && <Menu.Divider />}
        {item(`Insert ${what} ${before}`, () => insert(sheet, axis, first, count))}
        {item(`Insert ${what} ${after}`, () => insert(sheet, axis, first + count, count))}
        {item(`Delete ${what}`, () => remove(sheet, axis, first, count), "red")}
      </div>
    );
  });
}

function Tool({
  label,
  icon: Icon,
  isOn,
  ...rest
}: { label: string; icon: LucideIcon; isOn?: boolean } & Omit<ComponentProps<"button">, "style" | "color">): ReactNode {
  const look = isOn ? { variant: "light" } : { variant: "subtle", color: "gray" };
  return (
    <ActionIcon size={32} title={label} aria-label={label} aria-pressed={isOn} {...look} {...rest}>
      <Icon size={17} />
    </ActionIcon>
  );
}

export function Toolbar({
  connection,
  cursor,
  done,
}: {
  connection: Connection;
  cursor: Cursor;
  /** Gives the keyboard back to the grid. */
  done: () => void;
}): ReactNode {
  const { sheet } = connection;
  const isDark = useComputedColorScheme() === "dark";
  const tool = (label: string, icon: LucideIcon, property: Property, value = "1"): ReactNode => (
    <Tool
      key={label}
      label={label}
      icon={icon}
      isOn={sheet.format(cursor.row, cursor.column, property) === value}
      onClick={() => (toggle(sheet, cursor, property, value), done())}
    />
  );
  return (
    <Group gap={2} px="xs" pb={6} wrap="nowrap" role="toolbar" aria-label="Editing" className="sheet-tools">
      <Tool label="Undo" icon={Undo2} disabled={!sheet.undo.canUndo()} onClick={() => (sheet.undo.undo(), done())} />
      <Tool label="Redo" icon={Redo2} disabled={!sheet.undo.canRedo()} onClick={() => (sheet.undo.redo(), done())} />
      <Divider orientation="vertical" m={2} />
      {tool("Bold", Bold, "bold")}
      {tool("Italic", Italic, "italic")}
      <Menu returnFocus={false} onClose={done}>
        <Menu.Target>
          <Tool label="Fill" icon={PaintBucket} />
        </Menu.Target>
        <Menu.Dropdown>
          {["none", ...FILLS].map((name) => (
            <Menu.Item
              key={name}
              tt="capitalize"
              leftSection={<ColorSwatch size={16} color={fillColor(name, isDark) ?? "var(--mantine-color-body)"} />}
              onClick={() => attempt(async () => format(sheet, cursor.area, "fill", name === "none" ? "" : name))}
            >
              {name}
            </Menu.Item>
          ))}
        </Menu.Dropdown>
      </Menu>
      {Object.entries(ALIGNMENTS).map(([side, icon]) => tool(`Align ${side}`, icon, "align", side))}
      <Divider orientation="vertical" m={2} />
      <FileButton
        accept="image/png,image/jpeg,image/gif,image/webp"
        inputProps={{ onClick: (event) => void (event.currentTarget.value = "") }}
        onChange={(file) => file && attempt(() => addImage(connection, cursor, file)).then(done)}
      >
        {(props) => <Tool label="Insert an image" icon={ImagePlus} {...props} />}
      </FileButton>
      <Menu returnFocus={false} onClose={done}>
        <Menu.Target>
          <Tool label="Rows and columns" icon={Table} />
        </Menu.Target>
        <Menu.Dropdown>
          <StructureItems sheet={sheet} cursor={cursor} />
        </Menu.Dropdown>
      </Menu>
    </Group>
  );
}
