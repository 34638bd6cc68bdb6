import { Button, Tabs } from "@mantine/core";
import type { ReactNode } from "react";
import { type Entry, type Happening, call, url } from "../api";
import { attempt, tell } from "../dialogs";
import { count, date, size } from "../format";
import { Loaded, Nothing, useLoad } from "../Loaded";
import { encode, join, last, parent, shown } from "../paths";
import { Item } from "../Section";
import { Preview } from "./Preview";

interface Version {
  snapshot: string;
  taken: number;
  entry: Entry;
}

function Versions({ entry }: { entry: Entry }): ReactNode {
  const load = useLoad<Version[]>(url("versions", entry));

  async function restore({ snapshot, entry: old }: Version): Promise<void> {
    const name = last(entry.path).replace(
      entry.kind === "file" ? /((?<=.)\.[^.]*)?$/ : /()$/,
      `${encode(` (${snapshot})`)}$1`,
    );
    await call("POST", url("copy", old), { to: join(parent(entry.path), name) });
    tell(`Restored it as ${shown(name)}.`);
  }

  return (
    <Loaded load={load}>
      {(versions) =>
        !versions.length ? (
          <Nothing>No snapshot has an earlier version.</Nothing>
        ) : (
          <div role="list">
            {versions.map((version) => (
              <Item
                key={version.entry.path}
                title={date(version.entry.modified)}
                detail={`In the snapshot ${version.snapshot} of ${date(version.taken)} · ${version.entry.kind === "directory" ? count(version.entry.size, "item") : size(version.entry.size)}`}
              >
                <Button size="xs" variant="subtle" component="a" download href={url("files", version.entry)}>
                  Download
                </Button>
                <Button size="xs" variant="light" onClick={() => attempt(() => restore(version))}>
                  Restore a copy
                </Button>
              </Item>
            ))}
          </div>
        )
      }
    </Loaded>
  );
}

function History({ entry }: { entry: Entry }): ReactNode {
  const place = (path: string | null): string => (path ? shown(path) : "elsewhere");
  return (
    <Loaded load={useLoad<Happening[]>(url("history", entry))}>
      {(events) =>
        !events.length ? (
          <Nothing>Nothing has happened to it lately.</Nothing>
        ) : (
          <div role="list">
            {events.map(({ user, event, time, path, old_path }, index) => (
              <Item
                key={index}
                title={`${user} ${event} ${event === "renamed" ? `${place(old_path)} to ` : ""}${place(path)}`}
                detail={date(time)}
              />
            ))}
          </div>
        )
      }
    </Loaded>
  );
}

export function Details({ entry, share, tab }: { entry: Entry; share?: string; tab: string }): ReactNode {
  if (share) return <Preview entry={entry} share={share} />;
  return (
    <Tabs defaultValue={tab} keepMounted={false}>
      <Tabs.List mb="md">
        {entry.kind === "file" && <Tabs.Tab value="preview">Preview</Tabs.Tab>}
        <Tabs.Tab value="versions">Versions</Tabs.Tab>
        <Tabs.Tab value="history">History</Tabs.Tab>
      </Tabs.List>
      <Tabs.Panel value="preview">
        <Preview entry={entry} />
      </Tabs.Panel>
      <Tabs.Panel value="versions">
        <Versions entry={entry} />
      </Tabs.Panel>
      <Tabs.Panel value="history">
        <History entry={entry} />
      </Tabs.Panel>
    </Tabs>
  );
}
