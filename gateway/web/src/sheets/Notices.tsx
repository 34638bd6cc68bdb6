// What people in a sheet must know: edits that were overwritten, or cannot be saved, and a file that is behind.

import { Alert, Button, Group, NativeSelect, Stack, Text } from "@mantine/core";
import type { ReactNode } from "react";
import { call, url } from "../api";
import { ask } from "../dialogs";
import { count } from "../format";
import { asText } from "./clipboard";
import type { Connection } from "./connection";
import { type Conflict, settle } from "./edits";
import { Value } from "./History";
import { AUTOMATIC, type Sheet, address, parsed } from "./model";

const LISTED_CONFLICTS = 3;
const DELIMITERS = ["comma", "semicolon", "tab", "pipe"];
const ENCODINGS = ["UTF-8", "UTF-16LE", "UTF-16BE", "windows-1252", "GBK", "windows-1250", "windows-1251", "Shift_JIS"];

export function dialectOf(sheet: Sheet): { delimiter?: string; encoding?: string } {
  const { delimiter, encoding } = parsed<Record<string, unknown>>(sheet.meta.get("dialect")) ?? {};
  return typeof delimiter === "string" && typeof encoding === "string" ? { delimiter, encoding } : {};
}

export function chooseDialect({ sheet, spot }: Connection): void {
  const { delimiter, encoding = "UTF-8" } = dialectOf(sheet);
  ask(
    "How the file is read",
    "Read it so",
    <>
      <Text size="sm">The file stays as it is, and the grid changes for everyone.</Text>
      <NativeSelect name="delimiter" label="Delimiter" data={DELIMITERS} defaultValue={delimiter} />
      <NativeSelect
        name="encoding"
        label="Encoding"
        data={[...new Set([...ENCODINGS, encoding])]}
        defaultValue={encoding}
      />
    </>,
    (choice) => call("POST", url("sheet", spot), choice),
  );
}

function Notice({ color, children, actions }: { color: string; children: ReactNode; actions?: ReactNode }): ReactNode {
  return (
    <Alert color={color} radius={0} py={8} flex="none" className="name">
      <Group justify="space-between" gap="xs">
        <Stack gap={0}>{children}</Stack>
        <Group gap="xs">{actions}</Group>
      </Group>
    </Alert>
  );
}

function action(label: string, work: () => void): ReactNode {
  return (
    <Button key={label} size="xs" variant="default" onClick={work}>
      {label}
    </Button>
  );
}

function downloadCopy(sheet: Sheet): void {
  const text = asText(sheet, { x: 0, y: 0, width: sheet.columns.length, height: sheet.rows.length }, ",");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: "my copy.csv" }).click();
  URL.revokeObjectURL(href);
}

export function Stranded({ connection }: { connection: Connection }): ReactNode {
  if (!connection.failure && (!connection.unsavedCount || connection.mayEdit)) return null;
  const actions = [
    action("Download my copy", () => downloadCopy(connection.sheet)),
    action("Discard them", () => connection.startOver()),
  ];
  return (
    <Notice color="red" actions={actions}>
      Your last edits are not saved: {connection.failure ?? "they wait until you may edit this file again"}.
    </Notice>
  );
}

function isConflict(found: Partial<Conflict> | undefined): found is Conflict {
  const { at, key, lost, typed, kept, row, above } = found ?? {};
  const texts = [at, key, lost, typed, ...[kept, row, above].filter((text) => text !== null)];
  return texts.every((text) => typeof text === "string") && !!key?.includes(":");
}

function Conflicts({ connection: { sheet, mayEdit } }: { connection: Connection }): ReactNode {
  const conflicts = [...sheet.conflicts.entries()]
    .map(([id, json]) => [id, parsed<Conflict>(json)])
    .filter((pair): pair is [string, Conflict] => isConflict(pair[1] as Conflict))
    .sort(([, one], [, other]) => one.at.localeCompare(other.at, "en", { numeric: true }));
  if (!conflicts.length) return null;
  const actions = [
    action(conflicts.length === 1 ? "Put it back" : "Put them back", () => settle(sheet, conflicts, true)),
    action("Leave as is", () => settle(sheet, conflicts, false)),
  ];
  return (
    <Notice color="yellow" actions={mayEdit && actions}>
      <b>A change from elsewhere replaced {count(conflicts.length, "edit")}.</b>
      {conflicts.slice(0, LISTED_CONFLICTS).map(([id, { at, key, typed, kept }]) => {
        const place = sheet.find(key);
        return (
          <span key={id}>
            {place ? address(...place) : at} was <Value text={typed} />, and{" "}
            {kept === null ? "was deleted" : <>became {<Value text={kept} />}</>}.
          </span>
        );
      })}
      {conflicts.length > LISTED_CONFLICTS && <span>The history has the rest.</span>}
    </Notice>
  );
}

export function Notices({ connection }: { connection: Connection }): ReactNode {
  const { sheet, mayEdit } = connection;
  const [trouble, misfit] = [sheet.meta.get("trouble"), sheet.meta.get("misfit")];
  const convert = (): void => void sheet.doc.transact(() => sheet.meta.set("wants-utf8", "1"), AUTOMATIC);
  const isUnclear = mayEdit && trouble?.includes("could be");
  return (
    <>
      <Stranded connection={connection} />
      {trouble && (
        <Notice color="yellow" actions={isUnclear && action("Choose", () => chooseDialect(connection))}>
          Edits are kept, but the file is not being updated: {trouble}.
        </Notice>
      )}
      {misfit && (
        <Notice color="yellow" actions={mayEdit && action("Convert the file to UTF-8", convert)}>
          {misfit} has a character that {dialectOf(sheet).encoding} lacks, so the file has “?” for it.
        </Notice>
      )}
      <Conflicts connection={connection} />
    </>
  );
}
