import { Anchor, Breadcrumbs, Button, CloseButton, Group, Menu, Text, TextInput } from "@mantine/core";
import { useDebouncedValue } from "@mantine/hooks";
import { FolderPlus, Search, Upload } from "lucide-react";
import { type DragEvent, type ReactNode, useEffect, useRef, useState } from "react";
import { type Entry, type Spot, url } from "../api";
import { attempt } from "../dialogs";
import { Loaded, Nothing, useLoad } from "../Loaded";
import { href, join, parent, parts, shown } from "../paths";
import { NewSheet, SheetPage, isSheet } from "../sheets/entry";
import { newFolder } from "./actions";
import { FileTable } from "./FileTable";
import { Preview } from "./Preview";
import { chosen, dropped, upload } from "./uploads";
import { MAX_ENTRIES, useListing } from "./useListing";

function Crumbs({ spot: { path, share } }: { spot: Spot }): ReactNode {
  const top = useLoad<Entry>(url("stat", { path: "/", share })).value?.name;
  const names = parts(path);
  const label = (depth: number): string => (depth ? shown(names[depth - 1]) : share ? (top ?? "…") : "All files");
  const title = label(names.length);
  useEffect(() => {
    document.title = `${title} · dfs`;
    return () => void (document.title = "dfs");
  }, [title]);
  return (
    <Breadcrumbs
      role="navigation"
      aria-label="Path"
      px="md"
      pt="md"
      style={{ flexWrap: "wrap", rowGap: 8 }}
      styles={{ breadcrumb: { whiteSpace: "normal" } }}
    >
      {names.map((_, depth) => (
        <Anchor key={depth} className="name" href={href({ share, path: join("/", ...names.slice(0, depth)) })}>
          {label(depth)}
        </Anchor>
      ))}
      <Text fw={600} className="name" aria-current="page">
        {title}
      </Text>
    </Breadcrumbs>
  );
}

function Results({ spot, query, mayWrite }: { spot: Spot; query: string; mayWrite: boolean }): ReactNode {
  const load = useLoad<{ entries: Entry[]; complete: boolean }>(url("search", spot, { q: query }));
  return (
    <Loaded load={load}>
      {({ entries, complete }) => (
        <FileTable
          spot={spot}
          entries={entries}
          mayWrite={mayWrite}
          refresh={load.reload}
          showsPlaces
          empty="No name here or below has that in it."
          note={complete ? "" : "There are more: narrow the search."}
        />
      )}
    </Loaded>
  );
}

function Folder({ spot, mayWrite }: { spot: Spot; mayWrite: boolean }): ReactNode {
  const listing = useListing(spot);
  const [typed, setTyped] = useState("");
  const [query] = useDebouncedValue(typed.trim(), 250);
  const [isDropping, setDropping] = useState(false);
  const [files, folder] = [useRef<HTMLInputElement>(null), useRef<HTMLInputElement>(null)];

  function hover(event: DragEvent): void {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    event.dataTransfer.dropEffect = mayWrite ? "copy" : "none";
    setDropping(mayWrite);
  }

  function drop(event: DragEvent): void {
    event.preventDefault();
    setDropping(false);
    if (mayWrite) void attempt(async () => upload(spot, await dropped(event.dataTransfer)));
  }

  function pick({ currentTarget: input }: { currentTarget: HTMLInputElement }): void {
    upload(spot, chosen(input.files));
    input.value = "";
  }

  return (
    <div
      className={isDropping ? "page dropping" : "page"}
      onDragOver={hover}
      onDragLeave={() => setDropping(false)}
      onDrop={drop}
    >
      <Crumbs spot={spot} />
      <Group p="md" gap="xs" wrap="nowrap">
        <TextInput
          flex={1}
          maw={420}
          mr="auto"
          type="text"
          role="searchbox"
          aria-label="Search"
          placeholder="Search"
          value={typed}
          onChange={(event) => setTyped(event.target.value)}
          onKeyDown={(event) => event.key === "Escape" && setTyped("")}
          leftSection={<Search size={16} />}
          rightSection={typed && <CloseButton aria-label="Clear the search" onClick={() => setTyped("")} />}
        />
        {mayWrite && (
          <>
            <Button variant="default" px="sm" aria-label="New folder" onClick={() => newFolder(spot, listing.refresh)}>
              <FolderPlus size={16} />
              <Text inherit ml={8} visibleFrom="sm">
                New folder
              </Text>
            </Button>
            <NewSheet spot={spot} />
            <Menu position="bottom-end">
              <Menu.Target>
                <Button leftSection={<Upload size={16} />}>Upload</Button>
              </Menu.Target>
              <Menu.Dropdown>
                <Menu.Item onClick={() => files.current?.click()}>Files</Menu.Item>
                <Menu.Item onClick={() => folder.current?.click()}>A folder</Menu.Item>
              </Menu.Dropdown>
            </Menu>
            <input ref={files} type="file" multiple hidden onChange={pick} />
            <input ref={folder} type="file" hidden onChange={pick} {...{ webkitdirectory: "" }} />
          </>
        )}
        {spot.share && !mayWrite && (
          <Button variant="default" component="a" download href={url("files", spot)}>
            Download all
          </Button>
        )}
      </Group>
      {typed && query ? (
        <Results spot={spot} query={query} mayWrite={mayWrite} />
      ) : (
        <Loaded load={listing}>
          {(entries) => (
            <FileTable
              spot={spot}
              entries={entries}
              mayWrite={mayWrite}
              refresh={listing.refresh}
              empty={mayWrite ? "This folder is empty. Drop files or folders here." : "This folder is empty."}
              note={entries.length < MAX_ENTRIES ? "" : "There are more: search finds them."}
            />
          )}
        </Loaded>
      )}
    </div>
  );
}

export function Browser({ spot }: { spot: Spot }): ReactNode {
  const load = useLoad<Entry>(url("stat", spot));
  if (load.value?.kind === "directory") return <Folder spot={spot} mayWrite={!!load.value.writable} />;
  if (load.value && isSheet(load.value)) return <SheetPage name={load.value.name} spot={spot} />;
  return (
    <>
      <Crumbs spot={spot} />
      <Loaded load={load}>
        {(entry) => (
          <Group p="md" maw={1000} grow>
            <Preview entry={entry} share={spot.share} />
          </Group>
        )}
      </Loaded>
      {load.error && spot.path !== "/" && (
        <Nothing>
          <Anchor href={href({ ...spot, path: parent(spot.path) })}>Go up</Anchor>
        </Nothing>
      )}
    </>
  );
}
