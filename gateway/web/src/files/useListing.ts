// A folder's entries, kept current by the gateway's stream of changes.

import { useCallback, useEffect, useRef, useState } from "react";
import { type Entry, type Happening, Refusal, type Spot, call, url } from "../api";
import { reason } from "../format";
import { join, parts } from "../paths";

export const MAX_ENTRIES = 200_000;
/** With more changes than this, the whole folder is fetched again. */
const MAX_PATCHES = 50;
const RETRY_MS = 3000;

export interface Listing {
  value?: Entry[];
  error?: string;
  refresh: (paths: string[]) => void;
}

export function useListing({ path, share }: Spot): Listing {
  const [state, setState] = useState<Omit<Listing, "refresh">>({});
  const doubt = useRef<(paths: string[]) => void>(undefined);
  useEffect(() => {
    const [depth, stale] = [parts(path).length, new Set<string>()];
    let entries = new Map<string, Entry>();
    let [isWanted, isBusy, isAllStale, isFirst] = [true, false, true, true];
    let source: EventSource | undefined;
    let timer: number | undefined;

    async function patch(child: string): Promise<void> {
      try {
        entries.set(
          child,
          await call<Entry>("GET", url("stat", { path: child, share }, { follow: false, background: true })),
        );
      } catch (error) {
        if (!(error instanceof Refusal && error.status === 404)) throw error;
        entries.delete(child);
      }
    }

    async function catchUp(): Promise<void> {
      if (isBusy) return;
      isBusy = true;
      try {
        while (isWanted && (isAllStale || stale.size)) {
          const [children, isWhole, began] = [[...stale], isAllStale || stale.size > MAX_PATCHES, performance.now()];
          stale.clear();
          isAllStale = false;
          if (isWhole) {
            const all = await call<Entry[]>(
              "GET",
              url("list", { path, share }, { limit: MAX_ENTRIES, background: !isFirst }),
            );
            entries = new Map(all.map((entry) => [entry.path, entry]));
          } else {
            await Promise.all(children.map(patch));
          }
          isFirst = false;
          if (isWanted) setState({ value: [...entries.values()] });
          // A busy folder must leave the page time for its user.
          await new Promise((resume) =>
            setTimeout(resume, Math.min(RETRY_MS, performance.now() - began) + entries.size / 200),
          );
        }
      } catch (error) {
        isAllStale = true;
        if (isWanted) setState({ error: reason(error) });
      }
      isBusy = false;
    }

    function note(paths: string[]): void {
      for (const names of paths.map(parts)) {
        if (names.length > depth && stale.size <= MAX_PATCHES) stale.add(join("/", ...names.slice(0, depth + 1)));
      }
      void catchUp();
    }

    // A browser has only six connections to a host, so a hidden tab gives its own up.
    function listen(): void {
      source?.close();
      clearTimeout(timer);
      isAllStale = true;
      if (document.hidden) return void (isFirst && catchUp());
      source = new EventSource(url("events", { path, share }, { background: true }));
      // The first message marks the moment from which none is missed, so the listing waits for it.
      source.onmessage = ({ data }: MessageEvent<string>) => {
        const { events, missed } = JSON.parse(data) as { events: Happening[]; missed: boolean };
        const paths = events.flatMap((event) => [event.path, event.old_path]).filter((path) => path !== null);
        isAllStale ||= missed || paths.some((path) => parts(path).length === depth);
        note(paths);
      };
      source.onerror = () => {
        if (source?.readyState !== EventSource.CLOSED) return;
        isAllStale = true;
        void catchUp();
        timer = setTimeout(listen, RETRY_MS);
      };
    }

    doubt.current = note;
    listen();
    document.addEventListener("visibilitychange", listen);
    return () => {
      isWanted = false;
      source?.close();
      clearTimeout(timer);
      document.removeEventListener("visibilitychange", listen);
    };
  }, [path, share]);
  return { ...state, refresh: useCallback((paths) => doubt.current?.(paths), []) };
}
