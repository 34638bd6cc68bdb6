// The queue of uploads. It outlives the folder that they began in, and replaces nothing unasked.

import { type DetailedError, type HttpResponse, Upload } from "tus-js-client";
import { HEADERS, Refusal, type Spot, call, refusal, url } from "../api";
import { tell } from "../dialogs";
import { LEAST_DIRECT_BYTES, sendDirectly } from "../direct/upload";
import { isWanted } from "../direct/porters";
import { reason } from "../format";
import { encode, join, parent } from "../paths";

const PARALLEL = 3;
const MAX_QUEUED = 100_000;
/** A larger file can be resumed, which takes more requests. */
const WHOLE_BYTES = 8 << 20;
/** Each request renews the login. */
const REQUEST_BYTES = 128 << 20;
const RETRY_DELAYS_MS = [500, 2000, 5000, 10_000, 20_000, 30_000, 60_000];

/** Without a file, it is a folder. */
export interface Source {
  names: string[];
  file?: File;
}

export interface Task {
  spot: Spot;
  file?: File;
  replace: boolean;
  sent: number;
  abort?: () => void;
  problem?: string;
  isTaken?: boolean;
}

export interface Progress {
  files: number;
  done: number;
  bytes: number;
  sent: number;
  troubled: Task[];
}

const IDLE: Progress = { files: 0, done: 0, bytes: 0, sent: 0, troubled: [] };
const [running, listeners, folders] = [new Set<Task>(), new Set<() => void>(), new Map<string, Promise<unknown>>()];
let waiting: Task[] = [];
let progress = IDLE;

export function subscribe(listener: () => void): () => void {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

export function snapshot(): Progress {
  return progress;
}

function report(change: Partial<Progress>): void {
  progress = { ...progress, ...change };
  listeners.forEach((listener) => listener());
}

function advance(task: Task, sent: number): void {
  if (running.has(task)) report({ sent: progress.sent + sent - task.sent });
  task.sent = sent;
}

function sendWhole(task: Task, file: File): Promise<void> {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", url("files", task.spot, { modified: seconds(file) }));
    Object.entries({ ...HEADERS, ...(!task.replace && { "If-None-Match": "*" }) }).forEach(([name, value]) =>
      request.setRequestHeader(name, value),
    );
    request.upload.onprogress = ({ loaded }) => advance(task, loaded);
    request.onloadend = () =>
      request.status >= 200 && request.status < 300 ? resolve() : reject(refusal(request.status, request.responseText));
    task.abort = () => request.abort();
    request.send(file);
  });
}

function seconds(file: File): number {
  return Math.min(2 ** 32 - 1, Math.max(0, Math.floor(file.lastModified / 1000)));
}

function sendResumably(task: Task, file: File): Promise<void> {
  return new Promise((resolve, reject) => {
    const cancelled = new AbortController();
    let hasTriedDirectly = false;
    let unanswered: HttpResponse | undefined;
    const transfer: Upload = new Upload(file, {
      endpoint: url("uploads", { ...task.spot, path: "" }),
      headers: HEADERS,
      metadata: { path: task.spot.path, replace: String(task.replace), modified: String(seconds(file)) },
      fingerprint: async () => JSON.stringify([task.spot, task.replace, file.size, file.lastModified]),
      removeFingerprintOnSuccess: true,
      retryDelays: RETRY_DELAYS_MS,
      chunkSize: REQUEST_BYTES,
      onBeforeRequest: () => void (unanswered = undefined),
      // After any refusal to say how far an upload has got, tus would begin it again.
      onAfterResponse: (request, response) => {
        if (request.getMethod() !== "HEAD" || (response.getStatus() !== 401 && response.getStatus() < 500)) return;
        unanswered = response;
        throw new Error("the upload's offset is not known");
      },
      onShouldRetry: ({ originalRequest: request, originalResponse: response }) => {
        const status = (response ?? unanswered)?.getStatus() ?? 0;
        return [0, 423, 502, 503, 504].includes(status) || (status === 409 && request.getMethod() === "PATCH");
      },
      // Whatever is left or has gone wrong afterwards, tus finds out.
      onUploadUrlAvailable: async () => {
        if (hasTriedDirectly || !isWanted()) return;
        hasTriedDirectly = true;
        await transfer.abort();
        const sent = sendDirectly(transfer.url!, file, cancelled.signal, (sent) => advance(task, sent));
        // It notices the pause only after a few more steps of its own.
        await Promise.allSettled([sent, new Promise((done) => setTimeout(done))]);
        if (!cancelled.signal.aborted) transfer.start();
      },
      onProgress: (sent) => advance(task, sent),
      onSuccess: () => resolve(),
      onError: (error) => {
        const response = (error as DetailedError).originalResponse ?? unanswered;
        reject(refusal(response?.getStatus() ?? 0, response?.getBody() ?? ""));
      },
    });
    task.abort = () => {
      cancelled.abort();
      transfer.abort(true).catch(() => undefined);
      resolve();
    };
    transfer.findPreviousUploads().then(([earlier]) => {
      if (earlier) transfer.resumeFromPreviousUpload(earlier);
      if (running.has(task)) transfer.start();
    }, reject);
  });
}

async function run(task: Task): Promise<void> {
  const { spot, file } = task;
  const mkdir = url("mkdir", file ? { ...spot, path: parent(spot.path) } : spot, { parents: true });
  try {
    if (!folders.has(mkdir)) folders.set(mkdir, call("POST", mkdir));
    await folders.get(mkdir);
    if (file && running.has(task)) {
      // Asking first spares sending the file, and a refusal in mid-send would look like a broken connection.
      task.isTaken = !task.replace && (await fetch(url("stat", spot, { follow: false }))).ok;
      if (task.isTaken) throw new Refusal(412, "a file of that name exists");
      const isLarge = file.size > (isWanted() ? LEAST_DIRECT_BYTES : WHOLE_BYTES);
      if (running.has(task)) await (isLarge ? sendResumably : sendWhole)(task, file);
    }
  } catch (error) {
    task.problem = reason(error);
  }
  advance(task, file?.size ?? 0);
  if (running.delete(task)) {
    report({
      done: progress.done + Number(!!file),
      troubled: task.problem ? [...progress.troubled, task] : progress.troubled,
    });
  }
  fill();
}

function fill(): void {
  while (running.size < PARALLEL && waiting.length) {
    const task = waiting.pop()!;
    running.add(task);
    void run(task);
  }
  if (!running.size) folders.clear();
}

function enqueue(tasks: Task[]): void {
  const base = running.size || progress.troubled.length ? progress : IDLE;
  const files = tasks.flatMap((task) => task.file ?? []);
  report({
    ...base,
    files: base.files + files.length,
    bytes: files.reduce((sum, file) => sum + file.size, base.bytes),
  });
  waiting = [...tasks.reverse(), ...waiting];
  fill();
}

export function upload({ path, share }: Spot, sources: Source[]): void {
  if (waiting.length + sources.length > MAX_QUEUED)
    return tell(`Up to ${MAX_QUEUED.toLocaleString()} files can be uploaded at once.`);
  enqueue(
    sources.map(({ names, file }) => ({
      spot: { share, path: join(path, ...names.map(encode)) },
      file,
      replace: false,
      sent: 0,
    })),
  );
}

export function retry(tasks: Task[], replace: boolean): void {
  const again = new Set(tasks);
  report({ troubled: progress.troubled.filter((task) => !again.has(task)) });
  enqueue(tasks.map(({ spot, file }) => ({ spot, file, replace, sent: 0 })));
}

export function dismiss(): void {
  const stopped = [...running];
  waiting = [];
  running.clear();
  stopped.forEach((task) => task.abort?.());
  report(IDLE);
}

export function chosen(files: FileList | null): Source[] {
  return [...(files ?? [])].map((file) => ({ file, names: (file.webkitRelativePath || file.name).split("/") }));
}

async function walk(entry: FileSystemEntry, above: string[], found: Source[]): Promise<void> {
  const names = [...above, entry.name];
  if (entry.isFile)
    return void found.push({
      names,
      file: await new Promise((resolve, reject) => (entry as FileSystemFileEntry).file(resolve, reject)),
    });
  found.push({ names });
  const reader = (entry as FileSystemDirectoryEntry).createReader();
  while (found.length <= MAX_QUEUED) {
    const page = await new Promise<FileSystemEntry[]>((resolve, reject) => reader.readEntries(resolve, reject));
    if (!page.length) break;
    for (const child of page) await walk(child, names, found);
  }
}

/** The items can be read only during the event, so that comes before any wait. */
export async function dropped({ items }: DataTransfer): Promise<Source[]> {
  const [tops, found] = [
    [...items].map((item) => [item.webkitGetAsEntry(), item.getAsFile()] as const),
    [] as Source[],
  ];
  for (const [entry, file] of tops) {
    if (entry) await walk(entry, [], found);
    else if (file) found.push({ names: [file.name], file });
  }
  return found;
}

addEventListener("beforeunload", (event) => running.size && event.preventDefault());
