import { NavLink, Paper, ScrollArea, Text } from "@mantine/core";
import { CornerLeftUp } from "lucide-react";
import { type ReactNode, useState } from "react";
import { type Entry, type Spot, url } from "../api";
import { Loaded, useLoad } from "../Loaded";
import { parent, shown } from "../paths";
import { KindIcon } from "./kinds";
import { MAX_ENTRIES } from "./useListing";

const MAX_FOLDERS = 1000;

/** A form's field `dir`. */
export function FolderPicker({ start, except }: { start: Spot; except: Entry[] }): ReactNode {
  const [path, setPath] = useState(start.path);
  const load = useLoad<Entry[]>(url("list", { ...start, path }, { limit: MAX_ENTRIES }));
  const moved = new Set(except.map((entry) => entry.path));
  return (
    <>
      <input type="hidden" name="dir" value={path} />
      <Text className="name">To {shown(path)}</Text>
      <Paper withBorder>
        <ScrollArea h={260}>
          {path !== "/" && (
            <NavLink
              component="button"
              type="button"
              label="Up"
              leftSection={<CornerLeftUp size={20} />}
              onClick={() => setPath(parent(path))}
            />
          )}
          <Loaded load={load}>
            {(entries) =>
              entries
                .filter((entry) => entry.kind === "directory" && !moved.has(entry.path))
                .sort((one, other) => one.name.localeCompare(other.name))
                .slice(0, MAX_FOLDERS)
                .map((entry) => (
                  <NavLink
                    key={entry.path}
                    component="button"
                    type="button"
                    label={entry.name}
                    leftSection={<KindIcon name={entry.name} kind={entry.kind} />}
                    onClick={() => setPath(entry.path)}
                  />
                ))
            }
          </Loaded>
        </ScrollArea>
      </Paper>
    </>
  );
}
