import { Button, TextInput } from "@mantine/core";
import type { ReactNode } from "react";
import { type Me, Refusal, call, url } from "../api";
import { ask, attempt, confirm, tell } from "../dialogs";
import { KindIcon } from "../files/kinds";
import { checked } from "../files/actions";
import { count, date, size } from "../format";
import { Loaded, Nothing, useLoad } from "../Loaded";
import { join, last, parent, shown } from "../paths";
import { Item, Section } from "../Section";

interface Removed {
  id: number;
  path: string;
  directory: boolean;
  items: number;
  bytes: number;
  removed: number;
  user: string;
  replaced: boolean;
}

export function Trash({ me }: { me: Me }): ReactNode {
  const load = useLoad<{ items: Removed[]; complete: boolean }>("/api/trash/");

  async function restore(item: Removed, to?: string): Promise<void> {
    const { obstructed } = await call<{ obstructed: string[] }>("POST", url("trash", item), { id: item.id, to });
    tell(
      `Restored ${shown(to ?? item.path)}${obstructed.length ? `, but for ${count(obstructed.length, "item")} whose name is taken` : ""}.`,
    );
    load.reload();
  }

  function restoreSomewhere(item: Removed): Promise<boolean> {
    return attempt(() =>
      restore(item).catch((error) => {
        if (!(error instanceof Refusal && error.status === 409)) throw error;
        const name = shown(last(item.path)).replace(/(\.[^.]*)?$/, " (restored)$1");
        ask(
          "Something else has that name now",
          "Restore",
          <TextInput name="name" label="Restore as" defaultValue={name} data-autofocus />,
          async ({ name }) => restore(item, join(parent(item.path), checked(name))),
        );
      }),
    );
  }

  function purge(what: string, address: string): void {
    confirm("Delete for good?", `${what} can then no longer be restored.`, "Delete for good", () =>
      call("DELETE", address).then(load.reload),
    );
  }

  const empty = !!load.value?.items.length && (
    <Button
      variant="default"
      onClick={() => purge(me.uid ? "Everything in your trash" : "Everything in every user's trash", "/api/trash/")}
    >
      Empty the trash
    </Button>
  );
  return (
    <Section title="Trash" action={empty}>
      <Loaded load={load}>
        {({ items, complete }) => (
          <div role="list">
            {items.map((item) => (
              <Item
                key={item.id}
                title={shown(last(item.path))}
                icon={<KindIcon name={item.path} kind={item.directory ? "directory" : "file"} />}
                detail={`${item.replaced ? "Replaced in" : "Removed from"} ${shown(parent(item.path))} by ${item.user}, ${date(item.removed)} · ${item.directory ? `${count(item.items - 1, "item")}, ` : ""}${size(item.bytes)}`}
              >
                <Button size="xs" variant="light" onClick={() => restoreSomewhere(item)}>
                  Restore
                </Button>
                <Button
                  size="xs"
                  variant="subtle"
                  color="red"
                  onClick={() => purge(shown(item.path), url("trash", item, { id: item.id }))}
                >
                  Delete
                </Button>
              </Item>
            ))}
            {!items.length && <Nothing>The trash is empty.</Nothing>}
            {!complete && <Nothing>Only the latest are shown. The command dfs trash has the rest.</Nothing>}
          </div>
        )}
      </Loaded>
    </Section>
  );
}
