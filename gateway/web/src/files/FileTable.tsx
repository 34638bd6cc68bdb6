// Draws only the rows in view, so the size of a folder does not matter.

import { ActionIcon, Button, Checkbox, Group, Menu, Text, UnstyledButton } from "@mantine/core";
import { useVirtualizer } from "@tanstack/react-virtual";
import { ArrowDown, ArrowUp, Ellipsis } from "lucide-react";
import { type KeyboardEvent, type MouseEvent, type ReactNode, useMemo, useRef, useState } from "react";
import type { Entry, Spot } from "../api";
import { count, date, size } from "../format";
import { Nothing } from "../Loaded";
import { href, isLink, parent, shown } from "../paths";
import { type Refresh, download, move, open, remove, rename, showDetails } from "./actions";
import { gather } from "./Gatherings";
import { KindIcon } from "./kinds";
import { type Order, useSorted } from "./sorting";
import { shareDialog } from "./ShareDialog";

const ROW_PIXELS = 48;

interface Props {
  spot: Spot;
  entries: Entry[];
  mayWrite: boolean;
  refresh: Refresh;
  empty: string;
  note: string;
  showsPlaces?: boolean;
}

function stop(event: MouseEvent | KeyboardEvent): void {
  event.stopPropagation();
}

export function FileTable({ spot, entries, mayWrite, refresh, empty, note, showsPlaces }: Props): ReactNode {
  const { share } = spot;
  const [order, setOrder] = useState<Order>({ by: "name", descending: false });
  const rows = useSorted(entries, order);
  const [marked, setMarked] = useState(new Set<string>());
  const selected = useMemo(() => (marked.size ? rows.filter((row) => marked.has(row.path)) : []), [rows, marked]);
  // By path, so that it stays on its file when others come and go.
  const [cursor, setCursor] = useState({ path: "", index: 0 });
  const current = useMemo(() => {
    const index =
      rows[cursor.index]?.path === cursor.path ? cursor.index : rows.findIndex((row) => row.path === cursor.path);
    return index < 0 ? Math.min(cursor.index, rows.length - 1) : index;
  }, [rows, cursor]);
  const box = useRef<HTMLDivElement>(null);
  const view = useVirtualizer({
    count: rows.length,
    getScrollElement: () => box.current,
    estimateSize: () => ROW_PIXELS,
    overscan: 8,
    scrollMargin: ROW_PIXELS,
    scrollPaddingStart: ROW_PIXELS,
  });

  function point(index: number): void {
    index = Math.max(0, Math.min(index, rows.length - 1));
    setCursor({ index, path: rows[index]?.path ?? "" });
    view.scrollToIndex(index);
  }

  function toggle(index: number, isRange = false): void {
    const next = new Set(marked);
    if (isRange)
      rows.slice(Math.min(index, current), Math.max(index, current) + 1).forEach((row) => next.add(row.path));
    else if (!next.delete(rows[index].path)) next.add(rows[index].path);
    setMarked(next);
    point(index);
  }

  function press(event: KeyboardEvent): void {
    if (event.target !== box.current) return;
    const [row, page] = [rows[current], Math.floor(box.current.clientHeight / ROW_PIXELS) - 2];
    const go = (index: number): void =>
      event.shiftKey ? toggle(Math.max(0, Math.min(index, rows.length - 1)), true) : point(index);
    const keys: Record<string, false | undefined | (() => unknown)> = {
      ArrowDown: () => go(current + 1),
      ArrowUp: () => go(current - 1),
      PageDown: () => go(current + page),
      PageUp: () => go(current - page),
      Home: () => go(0),
      End: () => go(rows.length - 1),
      Escape: () => setMarked(new Set()),
      Backspace: () => location.assign(href({ share, path: parent(spot.path) })),
      a: (event.ctrlKey || event.metaKey) && (() => setMarked(new Set(rows.map((row) => row.path)))),
      " ": row && (() => toggle(current)),
      Enter: row && (() => open(row, share)),
      F2: row && mayWrite && (() => rename(row, share, refresh)),
      Delete: row && mayWrite && (() => remove(selected.length ? selected : [row], share, refresh)),
    };
    const action = !event.altKey && keys[event.key];
    if (!action) return;
    event.preventDefault();
    action();
  }

  function heading(by: Order["by"], label: string, className?: string): ReactNode {
    const Arrow = order.descending ? ArrowDown : ArrowUp;
    return (
      <div
        role="columnheader"
        className={className}
        aria-sort={order.by !== by ? "none" : order.descending ? "descending" : "ascending"}
      >
        <UnstyledButton
          fz="sm"
          fw={600}
          onClick={() => setOrder({ by, descending: order.by === by ? !order.descending : by !== "name" })}
        >
          {label} {order.by === by && <Arrow size={12} />}
        </UnstyledButton>
      </div>
    );
  }

  function menu(entry: Entry, index: number): ReactNode {
    return (
      <Menu position="bottom-end" onOpen={() => point(index)}>
        <Menu.Target>
          <ActionIcon
            variant="subtle"
            color="gray"
            size="lg"
            tabIndex={index === current ? 0 : -1}
            aria-label={`Actions for ${entry.name}`}
          >
            <Ellipsis size={18} />
          </ActionIcon>
        </Menu.Target>
        <Menu.Dropdown>
          <Menu.Item onClick={() => download(entry, share)}>
            {entry.kind === "directory" ? "Download as a zip" : "Download"}
          </Menu.Item>
          {!isLink(share) && <Menu.Item onClick={() => gather(entry, share)}>Get when available</Menu.Item>}
          {!share && <Menu.Item onClick={() => shareDialog(entry)}>Share</Menu.Item>}
          {!share && (
            <Menu.Item onClick={() => showDetails(entry, undefined, "versions")}>Versions and history</Menu.Item>
          )}
          {mayWrite && <Menu.Item onClick={() => rename(entry, share, refresh)}>Rename</Menu.Item>}
          {mayWrite && <Menu.Item onClick={() => move([entry], share, refresh)}>Move</Menu.Item>}
          {mayWrite && (
            <Menu.Item color="red" onClick={() => remove([entry], share, refresh)}>
              Delete
            </Menu.Item>
          )}
        </Menu.Dropdown>
      </Menu>
    );
  }

  const isAll = selected.length > 0 && selected.length === rows.length;
  return (
    <>
      <div
        ref={box}
        className="listing"
        role="grid"
        aria-label="Files"
        aria-rowcount={rows.length + 1}
        aria-multiselectable
        aria-activedescendant={`row-${current}`}
        tabIndex={0}
        onKeyDown={press}
      >
        <div className="row heading" role="row">
          <div role="columnheader">
            {mayWrite && (
              <Checkbox
                aria-label="Select all"
                checked={isAll}
                indeterminate={selected.length > 0 && !isAll}
                onChange={() => setMarked(new Set(selected.length ? [] : rows.map((row) => row.path)))}
              />
            )}
          </div>
          {heading("name", "Name")}
          {heading("size", "Size")}
          {heading("modified", "Modified", "wide")}
        </div>
        <div role="rowgroup" style={{ height: view.getTotalSize(), position: "relative" }}>
          {view.getVirtualItems().map(({ index, start }) => {
            const entry = rows[index];
            const click = (event: MouseEvent): void =>
              event.shiftKey || event.ctrlKey || event.metaKey
                ? toggle(index, event.shiftKey)
                : (point(index), open(entry, share));
            return (
              <div
                key={entry.path}
                id={`row-${index}`}
                className="row entry"
                role="row"
                aria-rowindex={index + 2}
                aria-selected={marked.has(entry.path)}
                data-current={index === current}
                style={{ transform: `translateY(${start - ROW_PIXELS}px)` }}
                onClick={click}
              >
                <div role="gridcell" onClick={stop}>
                  {mayWrite && (
                    <Checkbox
                      tabIndex={-1}
                      aria-label={`Select ${entry.name}`}
                      checked={marked.has(entry.path)}
                      onChange={() => toggle(index)}
                    />
                  )}
                </div>
                <Group role="gridcell" gap="xs" wrap="nowrap" miw={0}>
                  <KindIcon name={entry.name} kind={entry.kind} />
                  <div style={{ minWidth: 0 }}>
                    <Text truncate title={entry.name} lh={1.3}>
                      {entry.name}
                    </Text>
                    {showsPlaces && (
                      <Text truncate size="xs" c="dimmed">
                        {shown(parent(entry.path))}
                      </Text>
                    )}
                  </div>
                </Group>
                <Text role="gridcell" size="sm" c="dimmed" truncate>
                  {entry.kind === "directory" ? count(entry.size, "item") : entry.kind === "file" && size(entry.size)}
                </Text>
                <Text role="gridcell" size="sm" c="dimmed" className="wide">
                  {date(entry.modified)}
                </Text>
                <div role="gridcell" onClick={stop}>
                  {menu(entry, index)}
                </div>
              </div>
            );
          })}
        </div>
        {!rows.length && <Nothing>{empty}</Nothing>}
      </div>
      <Group
        px="md"
        h={48}
        gap="xs"
        style={{ flex: "none", borderTop: "1px solid var(--mantine-color-default-border)" }}
      >
        <Text size="sm" c="dimmed" mr="sm" role="status">
          {selected.length
            ? `${selected.length.toLocaleString()} selected`
            : `${count(rows.length, "item")}${note && `. ${note}`}`}
        </Text>
        {selected.length > 0 && mayWrite && (
          <>
            <Button size="xs" variant="light" onClick={() => move(selected, share, refresh)}>
              Move
            </Button>
            <Button size="xs" variant="light" color="red" onClick={() => remove(selected, share, refresh)}>
              Delete
            </Button>
          </>
        )}
      </Group>
    </>
  );
}
