// What can be done to entries. Each action ends by refreshing the paths that it has changed.

import { TextInput } from "@mantine/core";
import { modals } from "@mantine/modals";
import type { FocusEvent } from "react";
import { type Entry, type Spot, call, url } from "../api";
import { ask, attempt, confirm, tell } from "../dialogs";
import { saveDirectly } from "../direct/download";
import { count } from "../format";
import { encode, href, isLink, join, last, parent } from "../paths";
import { isSheet } from "../sheets/entry";
import { Details } from "./Details";
import { FolderPicker } from "./FolderPicker";

export type Refresh = (paths: string[]) => void;

/** Encodes a name that was typed. */
export function checked(name: string): string {
  if (["", ".", ".."].includes(name.trim()) || name.includes("/"))
    throw new Error("a name cannot be empty, be . or .., or have a / in it");
  return encode(name);
}

function what(entries: Entry[]): string {
  return entries.length === 1 ? entries[0].name : count(entries.length, "item");
}

export function showDetails(entry: Entry, share: string | undefined, tab: string): void {
  modals.open({
    title: entry.name,
    size: "xl",
    classNames: { title: "name" },
    closeButtonProps: { "aria-label": "Close" },
    children: <Details entry={entry} share={share} tab={tab} />,
  });
}

export function open(entry: Entry, share?: string): void {
  if (entry.kind === "file" && !isSheet(entry)) showDetails(entry, share, "preview");
  else location.assign(href({ share, path: entry.path }));
}

/** A link would hide a refusal among the browser's downloads, so it asks first. */
export function download(entry: Entry, share?: string): void {
  void attempt(async () => {
    if (!isLink(share) && (await saveDirectly(entry, share))) return;
    const [href, asking] = [url("files", { path: entry.path, share }), new AbortController()];
    const { ok } = await fetch(href, { signal: asking.signal });
    asking.abort();
    if (!ok) await call("GET", href);
    Object.assign(document.createElement("a"), { href, download: "" }).click();
  });
}

export function newFolder({ path, share }: Spot, refresh: Refresh): void {
  ask(
    "New folder",
    "Make it",
    <TextInput name="name" label="Name" autoComplete="off" data-autofocus />,
    async ({ name }) => {
      refresh([(await call<Entry>("POST", url("mkdir", { share, path: join(path, checked(name)) }))).path]);
    },
  );
}

export function rename({ path, name: old }: Entry, share: string | undefined, refresh: Refresh): void {
  const selectStem = ({ target }: FocusEvent<HTMLInputElement>): void =>
    target.setSelectionRange(0, target.value.replace(/(?<=.)\.[^.]*$/, "").length);
  ask(
    "Rename",
    "Rename",
    <TextInput name="name" label="Name" autoComplete="off" defaultValue={old} onFocus={selectStem} data-autofocus />,
    async ({ name }) => {
      if (name === old) return;
      const to = join(parent(path), checked(name));
      await call("POST", url("move", { path, share }), { to });
      refresh([path, to]);
    },
  );
}

export function move(entries: Entry[], share: string | undefined, refresh: Refresh): void {
  const left = [...entries];
  ask(
    `Move ${what(entries)}`,
    "Move here",
    <FolderPicker start={{ share, path: parent(entries[0].path) }} except={entries} />,
    async ({ dir }) => {
      try {
        for (; left.length; left.pop()) {
          const { path } = left[left.length - 1];
          if (parent(path) !== dir) await call("POST", url("move", { path, share }), { to: join(dir, last(path)) });
        }
      } finally {
        refresh([...entries.map((entry) => entry.path), dir]);
      }
    },
  );
}

export function remove(entries: Entry[], share: string | undefined, refresh: Refresh): void {
  const left = [...entries];
  const fate = share ? "goes to its owner's trash" : "goes to the trash";
  confirm(
    "Delete?",
    `${entries.length === 1 ? what(entries) : `Each of ${what(entries)}`} ${fate}, unless the cluster keeps none.`,
    "Delete",
    async () => {
      try {
        for (; left.length; left.pop())
          await call("DELETE", url("files", { path: left[left.length - 1].path, share }, { recursive: true }));
        tell(`Deleted ${what(entries)}.`);
      } finally {
        refresh(entries.map((entry) => entry.path));
      }
    },
  );
}
