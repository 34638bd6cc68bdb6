// An editor without a browser: the app's own model, over a WebSocket.

import { expect } from "@playwright/test";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { createInterface } from "node:readline";
import WebSocket from "ws";
import * as Y from "yjs";
import { write } from "../../src/sheets/edits";
import { REMOTE, Sheet } from "../../src/sheets/model";
import { entered } from "../../src/sheets/references";
import { receive } from "../../src/sheets/updates";
import { PASSWORD, dfs } from "../kit";

export function until(look) {
  return expect.poll(look, { intervals: [25], timeout: 60_000 });
}

export function mounted(path) {
  return `${process.env.MOUNT}${path}`;
}

/** It belongs to whoever owns its folder. */
export function put(path, bytes) {
  const { uid, gid } = statSync(dirname(mounted(path)));
  writeFileSync(mounted(path), bytes);
  chownSync(mounted(path), uid, gid);
  return path;
}

export function cat(path, ...flags) {
  return JSON.parse(dfs("sheet", "cat", mounted(path), ...flags).toString());
}

export async function startGateway(listen = "127.0.0.1:0") {
  const child = spawn(process.env.DFS, ["gateway", "--listen", listen], { stdio: ["ignore", "ignore", "pipe"] });
  const ended = once(child, "exit");
  const address = await new Promise((resolve, reject) => {
    createInterface(child.stderr).on("line", (line) => {
      const found = /serving http:\/\/(\S+)\//.exec(line);
      if (found) resolve(found[1]);
      else console.log(line);
    });
    ended.then(() => reject(new Error("the gateway did not start")));
  });
  return { address, url: `http://${address}`, kill: (signal = "SIGKILL") => (child.kill(signal), ended) };
}

export class User {
  static async add(name, ...flags) {
    dfs("user", "add", name, "--password-stdin", ...flags);
    const user = Object.assign(new User(), { name, home: `/home/${name}`, gateway: process.env.GATEWAY, cookie: "" });
    const response = await user.send("POST", "/api/login", { name, password: PASSWORD });
    return Object.assign(user, { cookie: response.headers.get("set-cookie").split(";")[0] });
  }

  through(gateway) {
    return Object.assign(new User(), this, { gateway });
  }

  send(method, route, body?) {
    const headers = { Cookie: this.cookie, "X-Requested-With": "test", "Content-Type": "application/json" };
    return fetch(this.gateway + route, { method, headers, body: Buffer.isBuffer(body) ? body : JSON.stringify(body) });
  }

  async ask(method, route, body?) {
    const response = await this.send(method, route, body);
    return { status: response.status, ...(response.status !== 204 && (await response.json())) };
  }

  async open(path, query = "", tries = 20) {
    const { sheet, error } = await this.ask("GET", `/api/sheet${path}?${query}`);
    expect(error).toBeUndefined();
    return new Peer().connect(this, `/api/sheet-live${path}?sheet=${sheet}&${query}`).catch((error) => {
      // It came just as the room was ending. A browser asks again too.
      if (tries > 1 && error.message.includes("has been closed")) return this.open(path, query, tries - 1);
      throw error;
    });
  }
}

export class Peer {
  sheet = new Sheet();
  unsaved = 0;
  present = [];

  async connect(user, route, headers = {}) {
    const socket = new WebSocket(user.gateway.replace("http", "ws") + route, {
      headers: { Cookie: user.cookie, ...headers },
    });
    Object.assign(this, { socket, route, closed: new Promise((resolve) => socket.on("close", resolve)) });
    this.sheet.doc.on("update", (update, origin) => origin !== REMOTE && (this.unsaved++, socket.send(update)));
    await new Promise((resolve, reject) => {
      socket.on("error", reject).on("close", () => reject(new Error(this.ended)));
      socket.on("open", () => socket.send(Y.encodeStateVector(this.sheet.doc)));
      socket.on("message", (data, isBinary) => {
        if (isBinary) return receive(this.sheet.doc, data);
        const { saved = 0, ...said } = JSON.parse(data);
        Object.assign(this, said, { unsaved: this.unsaved - saved });
        if (said.hello) resolve(null);
      });
    });
    return this;
  }

  /** Without the empty cells at the end of each row. */
  get rows() {
    const { sheet } = this;
    const area = { x: 0, y: 0, width: sheet.columns.length, height: sheet.rows.length };
    return trimmed(sheet.read(area, (row, column) => sheet.text(row, column)));
  }

  get conflicts() {
    return [...this.sheet.conflicts.entries()].map(([id, json]) => [id, JSON.parse(json)]);
  }

  type(row, column, text) {
    write(this.sheet, row, column, [[`'${text}`]], () => entered(text, this.sheet.axes));
    return this;
  }

  async saved() {
    await until(() => this.ended ?? this.unsaved).toBe(0);
  }

  close() {
    this.socket.close();
  }
}

export function trimmed(rows) {
  return rows.map((row) => row.slice(0, row.findLastIndex(Boolean) + 1));
}
