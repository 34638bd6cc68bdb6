// Calls to the gateway. A path is always percent-encoded, since a name may be any bytes.

export interface Me {
  name: string;
  uid: number;
  home: string;
  admin: boolean;
}

export interface Entry {
  path: string;
  name: string;
  kind: "file" | "directory" | "symlink" | "special";
  size: number;
  modified: number;
  writable?: boolean;
}

export interface Happening {
  time: number;
  user: string | null;
  event: string;
  path: string | null;
  old_path: string | null;
}

export interface Share {
  id: string;
  name: string;
  path: string | null;
  directory: boolean;
  from: string;
  user: string | null;
  write: boolean;
  expires: number | null;
  key?: string;
}

/** A path in the user's own view, or in a share. */
export interface Spot {
  path: string;
  share?: string;
}

export const LOGIN_ENDED = "dfs-login-ended";
export const HEADERS = { "X-Requested-With": "dfs" };

export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function refusal(status: number, body: string): Refusal {
  if (status === 401) dispatchEvent(new Event(LOGIN_ENDED));
  try {
    return new Refusal(status, (JSON.parse(body) as { error: string }).error);
  } catch {
    return new Refusal(status, status ? `the gateway answered ${status}` : "the gateway cannot be reached");
  }
}

export function url(
  verb: string,
  { path, share }: Spot,
  query: Record<string, string | number | boolean> = {},
): string {
  const pairs = Object.entries({ ...query, ...(share && { share }) }).map(([key, value]) => [key, String(value)]);
  return `/api/${verb}${path}${pairs.length ? `?${new URLSearchParams(pairs)}` : ""}`;
}

export async function call<T = void>(method: string, address: string, body?: object): Promise<T> {
  const headers = { ...HEADERS, ...(body && { "Content-Type": "application/json" }) };
  const response = await fetch(address, { method, headers, body: body && JSON.stringify(body) }).catch(() => {
    throw refusal(0, "");
  });
  if (!response.ok) throw refusal(response.status, await response.text());
  return (response.status === 204 ? undefined : await response.json()) as T;
}
