import { Anchor, Button, Group, Stack, Text } from "@mantine/core";
import { type ReactNode, useState } from "react";
import { call, url } from "../api";
import { attempt, tell } from "../dialogs";
import { count } from "../format";
import { Loaded, useLoad } from "../Loaded";
import type { Connection } from "./connection";

const FOLDED_CHANGES = 4;
const REFRESH_MS = 3000;
const TIMES = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

type Change =
  | { deed: "set"; at: string; old: string; new: string }
  | { deed: "formatted" | "inserted" | "deleted" | "reordered"; at: string; text?: string };

interface Entry {
  id: number;
  time: number;
  user: string | null;
  first: boolean;
  returned_to: number | null;
  changes: Change[];
  more: number;
}

function time(seconds: number): string {
  return TIMES.format(new Date(seconds * 1000));
}

export function Value({ text }: { text: string }): ReactNode {
  return text ? <bdi>“{text}”</bdi> : <i>empty</i>;
}

function Line({ change }: { change: Change }): ReactNode {
  if (change.deed === "set")
    return (
      <>
        <b>{change.at}</b>: <Value text={change.old} /> → <Value text={change.new} />
      </>
    );
  return (
    <>
      {change.deed[0].toUpperCase() + change.deed.slice(1)} {change.at} {change.text && <Value text={change.text} />}
    </>
  );
}

function Item({ entry, connection, done }: { entry: Entry; connection: Connection; done: () => void }): ReactNode {
  const [isUnfolded, setUnfolded] = useState(false);
  const listed = isUnfolded ? entry.changes : entry.changes.slice(0, FOLDED_CHANGES);
  const left = entry.changes.length - listed.length + entry.more;
  const goBack = async (): Promise<void> => {
    await call("POST", url("sheet-history", connection.spot), { to: entry.id });
    tell(`The sheet is as it was on ${time(entry.time)}. The history keeps what came after.`);
    done();
  };
  return (
    <Stack component="li" gap={2} py="xs" className="sheet-entry name">
      <Group justify="space-between" gap="xs">
        <Text size="sm" fw={600}>
          {entry.user ?? (entry.first ? "The file as first opened" : "Another program")}
        </Text>
        <Text size="xs" c="dimmed">
          {time(entry.time)}
        </Text>
      </Group>
      {entry.returned_to && <Text size="sm">Returned to {time(entry.returned_to)}</Text>}
      {listed.map((change, index) => (
        <Text size="sm" key={index}>
          <Line change={change} />
        </Text>
      ))}
      {left > 0 && (
        <Anchor component="button" size="sm" ta="left" disabled={isUnfolded} onClick={() => setUnfolded(true)}>
          and {count(left, "more change")}
        </Anchor>
      )}
      <Group gap="md">
        {connection.mayEdit && (
          <Anchor component="button" size="xs" onClick={() => attempt(goBack)}>
            Return to this state
          </Anchor>
        )}
        <Anchor size="xs" download href={url("sheet-export", connection.spot, { at: entry.id })}>
          Export it
        </Anchor>
      </Group>
    </Stack>
  );
}

export function History({
  connection,
  done,
  before,
}: {
  connection: Connection;
  done: () => void;
  before?: number;
}): ReactNode {
  const [showsOlder, setShowsOlder] = useState(false);
  const load = useLoad<{ entries: Entry[]; next: number | null }>(
    url("sheet-history", connection.spot, before ? { before } : { background: true }),
    before || showsOlder ? undefined : REFRESH_MS,
  );
  return (
    <Loaded load={load}>
      {({ entries, next }) => (
        <>
          <Stack component="ul" gap={0} m={0} p={0}>
            {entries.map((entry) => (
              <Item key={entry.id} entry={entry} connection={connection} done={done} />
            ))}
          </Stack>
          {next !== null &&
            (showsOlder || !entries.length ? (
              <History connection={connection} done={done} before={next} />
            ) : (
              <Button variant="default" fullWidth mt="sm" onClick={() => setShowsOlder(true)}>
                Older
              </Button>
            ))}
        </>
      )}
    </Loaded>
  );
}
