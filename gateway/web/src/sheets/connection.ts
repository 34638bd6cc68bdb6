// A sheet's tie to the gateway. It connects again after anything, and outlives its page while it has unsaved edits.

import * as Y from "yjs";
import { type Spot, refusal, url } from "../api";
import { href } from "../paths";
import { Calculator } from "./calculator";
import { Sheet, Signal, parsed } from "./model";
import { OPEN_LIMIT_MS, askAbout } from "./opening";
import { Unsaved } from "./unsaved";
import { receive } from "./updates";

const RETRY_MS = [100, 400, 1000, 1000, 2000];
/** The gateway says something every 5 s. The first message, which is the whole sheet, may take longer. */
const SILENCE_MS = 20_000;
const LINGER_MS = 1000;
/** The gateway hangs up on a longer message. Undoing a large deletion can make one. */
const MAX_UPDATE_BYTES = 16 << 20;

export interface Person {
  id: number;
  name: string;
  cell: string | null;
}

export interface Question {
  about: "encoding" | "delimiter";
  options: { name: string; sample: string[][] }[];
}

interface Said {
  hello?: { id: number; name: string; writable: boolean };
  saved?: number;
  present?: Person[];
  ended?: string;
  final?: boolean;
}

const connections = new Map<string, Connection>();

addEventListener("beforeunload", (event) => {
  if ([...connections.values()].some((connection) => connection.unsavedCount)) event.preventDefault();
});
addEventListener("online", () => connections.forEach((connection) => connection.isLive || connection.reconnect(0)));
addEventListener("offline", () => connections.forEach((connection) => connection.reconnect()));

export class Connection {
  readonly changed = new Signal();
  sheet!: Sheet;
  calculator!: Calculator;
  /** Set once the sheet has arrived. */
  me?: Said["hello"];
  others: Person[] = [];
  isLive = false;
  /** Why the file cannot be shown. */
  refused?: { status: number; message: string; question?: Question };
  /** Why the unsaved edits never will be. */
  failure?: string;
  private unsaved!: Unsaved;
  private id?: string;
  private socket?: WebSocket;
  private timer?: number;
  /** Counts the attempts, so that an overtaken one can tell. */
  private turn = 0;
  private failures = 0;
  private viewers = 0;
  private cell: string | null = null;
  private answers: Record<string, string> = {};

  private constructor(public spot: Spot) {
    this.reset();
    this.reconnect(0);
  }

  static to(spot: Spot): Connection {
    if (!connections.has(href(spot))) connections.set(href(spot), new Connection(spot));
    return connections.get(href(spot))!;
  }

  get unsavedCount(): number {
    return this.unsaved.updates.length;
  }

  get mayEdit(): boolean {
    return !!this.me?.writable && !this.failure && !this.refused;
  }

  /** Returns the way to let go. */
  hold(): () => void {
    this.viewers++;
    return () => {
      this.viewers--;
      this.closeIfUnused();
    };
  }

  private closeIfUnused(): void {
    setTimeout(() => {
      if (this.viewers || this.unsavedCount || connections.get(href(this.spot)) !== this) return;
      connections.delete(href(this.spot));
      this.hangUp();
      this.calculator.stop();
    }, LINGER_MS);
  }

  private reset(): void {
    this.calculator?.stop();
    [this.sheet, this.me, this.id, this.failure] = [new Sheet(), undefined, undefined, undefined];
    this.calculator = new Calculator(this.sheet, () => this.mayEdit);
    this.unsaved = new Unsaved(this.sheet, (update) => {
      if (update.length > MAX_UPDATE_BYTES) this.fail("one is too large; discard it, and use History to go back");
      if (this.isLive && this.mayEdit) this.socket?.send(update as Uint8Array<ArrayBuffer>);
      this.changed.raise();
    });
  }

  /** Gives up the unsaved edits. */
  startOver(): void {
    this.reset();
    this.reconnect(0);
  }

  answer(about: string, name: string): void {
    [this.answers[about], this.refused] = [name, undefined];
    this.reconnect(0);
  }

  moveTo(cell: string | null): void {
    if (this.isLive && cell !== this.cell) this.socket?.send(JSON.stringify({ cell }));
    this.cell = cell;
  }

  private hangUp(): void {
    clearTimeout(this.timer);
    if (this.socket) this.socket.onmessage = this.socket.onclose = null;
    this.socket?.close();
    [this.socket, this.isLive, this.others] = [undefined, false, []];
    this.turn++;
    this.changed.raise();
  }

  reconnect(after = RETRY_MS[Math.min(this.failures++, RETRY_MS.length - 1)] * (1 + Math.random() / 2)): void {
    this.hangUp();
    if (!this.failure) this.timer = setTimeout(() => void this.open(), after);
  }

  private fail(why: string): void {
    this.failure = why;
    this.hangUp();
  }

  private async open(): Promise<void> {
    const [turn, query] = [this.turn, { ...this.answers, ...(this.id && { sheet: this.id, background: true }) }];
    const [status, body] = await askAbout(this.spot, query);
    if (turn !== this.turn) return;
    const { sheet, moved, question } = parsed<{ sheet?: string; moved?: string; question?: Question }>(body) ?? {};
    if (moved) return this.follow({ path: moved });
    if (!sheet) {
      const isPassing = status === 0 || status >= 500;
      if (!isPassing || !this.me) this.refused = { status, message: refusal(status, body).message, question };
      // What was open may come back, from the trash or with its permissions.
      return isPassing || this.me ? this.reconnect() : this.changed.raise();
    }
    if (this.id && this.id !== sheet) {
      if (this.unsavedCount) return this.fail("another file has taken this one's place");
      this.reset();
    }
    this.id = sheet;
    const address = new URL(url("sheet-live", this.spot, { sheet }), location.href);
    const socket = (this.socket = new WebSocket(address.href.replace(/^http/, "ws")));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => socket.send(Y.encodeStateVector(this.sheet.doc) as Uint8Array<ArrayBuffer>);
    socket.onmessage = ({ data }) => this.hear(data);
    socket.onclose = () => this.reconnect();
    this.timer = setTimeout(() => this.reconnect(), OPEN_LIMIT_MS);
  }

  private follow(spot: Spot): void {
    connections.delete(href(this.spot));
    connections.set(href(spot), this);
    this.spot = spot;
    if (this.viewers) location.replace(href(spot));
    this.reconnect(0);
  }

  private hear(data: ArrayBuffer | string): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.reconnect(), SILENCE_MS);
    if (typeof data !== "string") return receive(this.sheet.doc, new Uint8Array(data));
    const { hello, saved, present, ended, final } = parsed<Said>(data) ?? {};
    if (hello) this.begin(hello);
    if (present) this.others = present.filter(({ id }) => id !== this.me?.id);
    if (saved) this.unsaved.confirm();
    if (saved && !this.viewers && !this.unsavedCount) this.closeIfUnused();
    if (ended && final) this.fail(ended);
    this.changed.raise();
  }

  private begin(hello: NonNullable<Said["hello"]>): void {
    if (this.unsavedCount && this.me?.name !== hello.name) return this.fail(`they were made by ${this.me?.name}`);
    [this.me, this.isLive, this.refused, this.failures] = [hello, true, undefined, 0];
    if (hello.writable) this.unsaved.updates.forEach((update) => this.socket?.send(update as Uint8Array<ArrayBuffer>));
    this.socket?.send(JSON.stringify({ cell: this.cell }));
    this.calculator.check();
  }
}
