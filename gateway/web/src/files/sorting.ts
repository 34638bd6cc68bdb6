import { useMemo, useRef } from "react";
import type { Entry } from "../api";

export interface Order {
  by: "name" | "size" | "modified";
  descending: boolean;
}

const keys = new WeakMap<Entry, string>();

/** It ignores case and accents, and puts 9 before 10. A collator would take seconds on a large folder. */
function key(entry: Entry): string {
  let text = keys.get(entry);
  if (text === undefined) {
    const plain = entry.name.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
    keys.set(entry, (text = plain.replace(/\d+/g, (digits) => digits.padStart(20, "0"))));
  }
  return text;
}

/** Folders come first. */
export function useSorted(entries: Entry[], { by, descending }: Order): Entry[] {
  const before = useRef<Entry[]>([]);
  return useMemo(() => {
    // Starting from the last order leaves the sort next to nothing to do after a small change.
    const fresh = new Set(entries);
    const rows = [...before.current.filter((entry) => fresh.delete(entry)), ...fresh].map((entry) => ({
      entry,
      name: key(entry),
      rank: entry.kind === "directory" ? 0 : 1,
    }));
    rows.sort((one, other) => {
      const difference =
        (by !== "name" && one.entry[by] - other.entry[by]) ||
        (one.name < other.name ? -1 : Number(one.name > other.name));
      return one.rank - other.rank || (descending ? -difference : difference);
    });
    return (before.current = rows.map((row) => row.entry));
  }, [entries, by, descending]);
}
