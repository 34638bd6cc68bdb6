// Percent-encoded paths, and the page's own addresses.

import { useSyncExternalStore } from "react";
import type { Spot } from "./api";

export function parts(path: string): string[] {
  return path.split("/").filter(Boolean);
}

export function parent(path: string): string {
  return `/${parts(path).slice(0, -1).join("/")}`;
}

export function last(path: string): string {
  return parts(path).at(-1) ?? "";
}

export function join(dir: string, ...encoded: string[]): string {
  return `/${[...parts(dir), ...encoded].join("/")}`;
}

/** Exactly as the gateway does, so that paths can be compared. */
export function encode(name: string): string {
  return encodeURIComponent(name).replace(
    /[!'()*]/g,
    (letter) => `%${letter.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}

/** What is not UTF-8, or could disguise a name, stays encoded. */
export function shown(path: string): string {
  return path.replace(/(%[0-9a-f]{2})+/gi, (run) => {
    try {
      return decodeURIComponent(run).replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, encodeURIComponent);
    } catch {
      return run;
    }
  });
}

export function isLink(share?: string): boolean {
  return share?.includes(".") ?? false;
}

export function href({ path, share }: Spot): string {
  return share ? `#/shared/${share}${path}` : `#/files${path}`;
}

function subscribe(changed: () => void): () => void {
  addEventListener("hashchange", changed);
  return () => removeEventListener("hashchange", changed);
}

/** The page, and the spot that it shows. */
export function useRoute(): [string, Spot] {
  const [page = "", ...rest] = parts(useSyncExternalStore(subscribe, () => location.hash).slice(1));
  // A browser would resolve these, and so call another route with this user's login.
  const names = rest
    .filter((name) => !/^(\.|%2e){1,2}$/i.test(name))
    .map((name) => name.replace(/[?#\\]/g, encodeURIComponent));
  return page === "shared"
    ? [page, { share: names[0], path: join("/", ...names.slice(1)) }]
    : [page, { path: join("/", ...names) }];
}
