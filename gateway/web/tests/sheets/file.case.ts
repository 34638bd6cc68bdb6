// A sheet and its file: changes on the mount, names, the trash, permissions and the history.

import { expect, test } from "@playwright/test";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import WebSocket from "ws";
import { format, remove, settle } from "../../src/sheets/edits";
import { asTyped } from "../../src/sheets/references";
import { dfs } from "../kit";
import { Peer, User, mounted, put, startGateway, until } from "./peer";

const STOCK = "item,count\nbolt,10\nnut,20\n";
const A1 = { x: 0, y: 0, width: 1, height: 1 };
const read = (path) => fs.readFileSync(mounted(path), "utf8");
const shell = (script, path) => execFileSync("bash", ["-ec", script, "-", mounted(path)]);
const storeOf = (peer) => mounted(`/.dfs-gateway/sheets/${/sheet=(\w+)/.exec(peer.route)[1]}`);

let alice, bob, team;
let files = 0;

test.beforeAll(async () => {
  const round = test.info().workerIndex;
  [alice, bob] = [await User.add(`alice${round}`, "--groups", "500"), await User.add(`bob${round}`, "--groups", "500")];
  team = `/team${round}`;
  shell(`mkdir -m 2770 "$1"; chown ${fs.statSync(mounted(alice.home)).uid}:500 "$1"`, team);
});

async function stock(dir = alice.home, mode = 0o660) {
  const path = put(`${dir}/${files++}.csv`, STOCK);
  fs.chmodSync(mounted(path), mode);
  return [path, await alice.open(path)];
}

/** Its first cell is bold, and the file has been saved since. */
async function formatted(dir?, mode?) {
  const [path, peer] = await stock(dir, mode);
  format(peer.sheet, A1, "bold", "1");
  peer.type(1, 1, "11");
  await until(() => read(path)).toContain("bolt,11");
  return [path, peer];
}

/** It is open through a gateway of its own, and its file is locked until `locker` gets a line. */
async function unsavable(name) {
  const gateway = await startGateway();
  const path = put(`${alice.home}/${name}`, STOCK);
  const peer = await alice.through(gateway.url).open(path);
  const locker = spawn("flock", [mounted(path), "-c", "echo; read line"]);
  await once(locker.stdout, "data");
  return { gateway, path, peer, locker };
}

async function isBold(path, user = alice) {
  const peer = await user.open(path);
  peer.close();
  return !!peer.sheet.format(0, 0, "bold");
}

test("a save replaces the file whole, and keeps its owner and mode", async () => {
  const [path, peer] = await stock(team);
  const [before, reader] = [fs.statSync(mounted(path)), fs.openSync(mounted(path), "r")];
  (await bob.open(path)).type(1, 1, "11");
  await until(() => read(path)).toBe(STOCK.replace("10", "11"));
  expect([fs.readFileSync(reader, "utf8"), peer.rows[1]]).toEqual([STOCK, ["bolt", "11"]]);
  expect(fs.statSync(mounted(path))).toMatchObject({ uid: before.uid, gid: 500, mode: before.mode });
  await until(() => fs.readdirSync(mounted(team)).filter((name) => name.startsWith("."))).toEqual([]);
});

test("changes on the mount reach the grid, and formats and ranges stay with their rows", async () => {
  const [path, peer] = await formatted();
  peer.type(0, 2, "=SUM(B2:B3)");
  await until(() => read(path)).toContain("item,count,");
  shell(`echo axle,5, >>"$1"`, path);
  await until(() => peer.rows.at(-1)).toEqual(["axle", "5"]);
  shell(`sed -i -e '1i Stock' -e '/^nut/d' "$1"`, path);
  await until(() => peer.rows.map(([first]) => first)).toEqual(["Stock", "item", "bolt", "axle"]);
  expect([peer.sheet.format(1, 0, "bold"), peer.conflicts]).toEqual(["1", []]);
  expect(asTyped(peer.sheet.cell(1, 2), peer.sheet.axes)).toBe("=SUM(B3:B3)");
});

test("a script that appends while people type loses nothing, and neither do they", async () => {
  const [path, peer] = await stock();
  const logger = fs.openSync(mounted(path), "a");
  const script = spawn("bash", [
    "-c",
    `for n in {1..40}; do echo "row$n,$n" >>"$1"; sleep 0.0$((n % 10)); done`,
    "-",
    mounted(path),
  ]);
  let typed = 0;
  const typing = setInterval(() => peer.type(1, 1, `${++typed}`), 50);
  await once(script, "exit");
  clearInterval(typing);
  await until(() => read(path)).toContain(`bolt,${typed}\n`);
  // That file has been replaced by now.
  fs.writeSync(logger, "late,1\n");
  const names = ["item", "bolt", "nut", "late", ...Array.from({ length: 40 }, (_, n) => `row${n + 1}`)].sort();
  await until(() => read(path).match(/^\w+/gm).sort()).toEqual(names);
  expect([peer.rows[1], peer.conflicts]).toEqual([["bolt", `${typed}`], []]);
});

test("an old copy written back is a conflict, which can be put right", async () => {
  const [path, peer] = await stock();
  peer.type(1, 1, "11").type(3, 0, "axle");
  await until(() => read(path)).toContain("axle");
  fs.writeFileSync(mounted(path), STOCK.replace("20", "25"));
  await until(() => peer.conflicts.map(([, { typed }]) => typed).sort()).toEqual(["11", "axle"]);
  settle(peer.sheet, peer.conflicts, true);
  await until(() => read(path)).toBe("item,count\nbolt,11\nnut,25\naxle,\n");
});

test("a file that is broken, empty or locked is left alone until that ends", async () => {
  const [path, peer] = await stock();
  for (const [text, words] of [
    [`${STOCK}"axle`, "line 4"],
    ["", "seems to be writing"],
  ]) {
    fs.writeFileSync(mounted(path), text);
    await until(() => peer.sheet.meta.get("trouble") ?? "").toContain(words);
    await peer.type(1, 1, words).saved();
    expect(read(path)).toBe(text);
  }
  const locker = spawn("flock", [mounted(path), "-c", "echo; read line"]);
  await once(locker.stdout, "data");
  fs.writeFileSync(mounted(path), `${STOCK}axle,5\n`);
  await until(() => peer.sheet.meta.get("trouble") ?? "").toContain("locked");
  locker.stdin.end("\n");
  await until(() => read(path)).toBe("item,count\nbolt,seems to be writing\nnut,20\naxle,5\n");
  await until(() => peer.sheet.meta.get("trouble")).toBeUndefined();
});

test("what CSV cannot hold follows a rename, the trash and a restore, and a copy gets its own", async () => {
  fs.mkdirSync(mounted(`${alice.home}/old`));
  const [path, peer] = await formatted(`${alice.home}/old`, 0o666);
  const [moved, renamed, copy] = [path.replace("/old/", "/new/"), `${alice.home}/b.csv`, `${alice.home}/c.csv`];
  fs.renameSync(mounted(`${alice.home}/old`), mounted(`${alice.home}/new`));
  await peer.closed;
  const known = /sheet=\w+/.exec(peer.route)[0];
  await until(async () => (await alice.ask("GET", `/api/sheet${path}?${known}`)).moved).toBe(moved);
  fs.renameSync(mounted(moved), mounted(renamed));
  const again = await alice.open(renamed);
  fs.rmSync(mounted(renamed));
  await again.closed;
  expect(fs.existsSync(mounted(renamed))).toBe(false);
  dfs("trash", "restore", mounted(renamed));
  expect(await isBold(renamed)).toBe(true);

  shell(`cp -a "$1" ${mounted(copy)}`, renamed);
  (await alice.open(copy)).type(2, 1, "21");
  await until(() => read(copy)).toContain("nut,21");
  expect([await isBold(copy), read(renamed)]).toEqual([true, STOCK.replace("10", "11")]);
  dfs("snapshot", "create", mounted(alice.home), "monday");
  expect(await isBold(`${alice.home}/.snapshots/monday/b.csv`)).toBe(true);
});

test("a new sheet under a removed one's name starts empty, and leaves that one its history", async () => {
  const [path, peer] = await formatted();
  fs.rmSync(mounted(path));
  await peer.closed;
  const fresh = await alice.open(put(path, ""));
  expect([fresh.rows, fresh.sheet.formats.size]).toEqual([[], 0]);
  dfs("trash", "restore", mounted(path), "--to", mounted(`${path}.old.csv`));
  expect(await isBold(`${path}.old.csv`)).toBe(true);
});

test("a private sheet's history goes to no file that takes its place or claims it", async () => {
  const [path, peer] = await formatted(team, 0o600);
  expect((await bob.ask("GET", `/api/sheet${path}`)).status).toBe(403);
  const forged = put(`${bob.home}/forged.csv`, STOCK);
  const stamp = `${storeOf(peer).slice(-32)} ${fs.statSync(`${storeOf(peer)}/journal`).size} ${"0".repeat(64)}`;
  shell(`setfattr -n user.dfs.sheet -v '${stamp}' "$1"`, forged);
  expect(await isBold(forged, bob)).toBe(false);
  fs.renameSync(mounted(put(`${bob.home}/other.csv`, STOCK)), mounted(path));
  expect(await isBold(path, bob)).toBe(false);
});

test("a group that an ACL keeps out gets no history, and one that it lets in keeps it", async () => {
  const [path, peer] = await formatted(team, 0o600);
  shell(`setfacl -m u:4242:rw,g:4343:r "$1"`, path);
  shell(`sed -i s/20/21/ "$1"`, path);
  await until(() => peer.rows[2]).toEqual(["nut", "21"]);
  const own = mounted(put(`${bob.home}/own.csv`, STOCK));
  shell(`chgrp 500 ${own}; chmod 660 ${own}; mv ${own} "$1"`, path);
  expect(await isBold(path, bob)).toBe(false);
});

test("a directory's group gives a stranger's file no history", async () => {
  const stranger = await User.add(`carol${test.info().workerIndex}`);
  shell(`mkdir -m 2777 "$1"`, `${team}-open`);
  shell(`chown ${fs.statSync(mounted(alice.home)).uid}:500 "$1"`, `${team}-open`);
  const [path] = await formatted(`${team}-open`, 0o640);
  const own = mounted(put(`${stranger.home}/own.csv`, STOCK));
  shell(`chgrp 500 ${own}; chmod 600 ${own}; mv ${own} "$1"`, path);
  expect(await isBold(path, stranger)).toBe(false);
});

test("a file that someone may rename but not read does not reach them through their own sheet", async () => {
  const [path, secret] = [put(`${bob.home}/mine.csv`, STOCK), put(`${alice.home}/secret.csv`, "pin,4711\n")];
  shell(`chmod 600 ${mounted(secret)}; chmod 644 "$1"`, path);
  const [first, spare] = [await bob.open(path), put(`${bob.home}/spare.csv`, STOCK)];
  const address = new URL(first.route, bob.gateway.replace("http", "ws"));
  const socket = new WebSocket(address, { headers: { Cookie: bob.cookie } });
  const heard = [];
  socket.on("message", (data) => heard.push(`${data}`));
  await once(socket, "open");
  fs.renameSync(mounted(secret), mounted(path));
  await until(() => fs.readFileSync(`${storeOf(first)}/journal`, "utf8")).toContain('"by":"file"');
  fs.renameSync(mounted(spare), mounted(path));
  socket.send(Buffer.of(0));
  await Promise.race([once(socket, "close"), once(socket, "message")]);
  expect(heard.join()).toContain("ended");
  expect(heard.join()).not.toContain("4711");
});

test("a viewer cannot change how a clear file is read, and a sheet is encrypted", async () => {
  const path = put(`${team}/clear.csv`, STOCK);
  shell(`chown 0:500 "$1"; chmod 644 "$1"`, path);
  await bob.ask("GET", `/api/sheet${path}?delimiter=pipe`);
  const peer = await bob.open(path);
  expect(peer.rows[0]).toEqual(["item", "count"]);
  expect(JSON.parse(dfs("policy", "show", "--json", `${storeOf(peer)}/journal`)).encrypt).toBe(true);
});

test("edits that a merge left unsaved outlive their gateway", async () => {
  const { gateway, path, peer, locker } = await unsavable("waiting.csv");
  remove(peer.sheet, "rows", 1, 1);
  await peer.saved();
  fs.appendFileSync(mounted(path), "axle,5\n");
  await until(() => peer.rows.at(-1)).toEqual(["axle", "5"]);
  await gateway.kill("SIGKILL");
  fs.appendFileSync(mounted(path), "cog,7\n");
  locker.stdin.end("\n");
  await until(() => read(path)).toBe("item,count\nnut,20\naxle,5\ncog,7\n");
});

test("a sheet whose keeper gave up is saved when it is tried again", async () => {
  const { gateway, path, peer, locker } = await unsavable("stuck.csv");
  peer.type(1, 1, "11");
  await peer.saved();
  const marker = storeOf(peer).replace(/\w+$/, "open/$&");
  await until(() => fs.existsSync(marker)).toBe(true);
  fs.writeFileSync(marker, "stuck");
  await gateway.kill("SIGKILL");
  locker.stdin.end("\n");
  fs.utimesSync(marker, 0, 0);
  await until(() => read(path)).toBe(STOCK.replace("10", "11"));
});

test("permissions decide, also while the sheet is open", async () => {
  const [path, owner] = await stock(team);
  const editor = await bob.open(path);
  fs.chmodSync(mounted(path), 0o640);
  await editor.type(1, 1, "late").closed;
  const viewer = await bob.open(path);
  expect([editor.unsaved, viewer.hello.writable]).toEqual([1, false]);
  await viewer.type(1, 1, "forced").closed;
  expect(viewer.ended).toContain("not edit");
  const [{ id }] = (await bob.ask("GET", `/api/sheet-history${path}`)).entries;
  for (const [route, body] of [
    ["sheet-history", { to: id }],
    ["sheet", {}],
    ["sheet-images", {}],
  ])
    expect((await bob.ask("POST", `/api/${route}${path}`, body)).status).toBe(403);

  const reader = await bob.open(path);
  fs.chmodSync(mounted(path), 0o600);
  await reader.closed;
  for (const route of ["sheet", "sheet-history", "sheet-export", "sheet-images"])
    expect((await bob.ask("GET", `/api/${route}${path}?image=0`)).status).toBe(403);
  await owner.type(2, 1, "21").saved();
  await until(() => read(path)).toBe(STOCK.replace("20", "21"));
  await expect(new Peer().connect(alice, owner.route, { Origin: "http://127.0.0.1:1" })).rejects.toThrow("403");
});

test("a share of the file alone outlives saves, and a link only views", async () => {
  const [path, owner] = await stock(team, 0o600);
  const { id } = await alice.ask("POST", "/api/shares", { path, user: bob.name, write: true });
  const { key } = await alice.ask("POST", "/api/shares", { path, expires_in: "1h" });
  const visitor = await bob.open("/", `share=${id}`);
  for (const count of ["11", "12"]) {
    await visitor.type(1, 1, count).saved();
    await until(() => read(path)).toContain(`bolt,${count}`);
  }
  const guest = await Object.assign(bob.through(bob.gateway), { cookie: "" }).open("/", `share=${key}`);
  expect([guest.hello.writable, guest.rows]).toEqual([false, owner.rows]);
  await alice.ask("DELETE", `/api/shares/${id}`);
  await visitor.closed;
});

test("the history says who changed what, and any state of it can be returned to", async () => {
  const [path, peer] = await stock(team);
  await peer.type(1, 1, "11").saved();
  const other = await bob.open(path);
  remove(other.sheet, "rows", 1, 1);
  await until(() => read(path)).toBe("item,count\nnut,20\n");
  shell(`sed -i s/20/21/ "$1"`, path);
  await until(() => peer.rows[1]).toEqual(["nut", "21"]);
  const { entries } = await alice.ask("GET", `/api/sheet-history${path}`);
  expect(entries.map(({ user, changes }) => [user, ...changes])).toEqual([
    [null, { deed: "set", at: "B2", old: "20", new: "21" }],
    [bob.name, { deed: "deleted", at: "row 2", text: "bolt, 10" }],
    [alice.name, { deed: "set", at: "B2", old: "10", new: "11" }],
    [null],
  ]);
  expect((await alice.ask("POST", `/api/sheet-history${path}`, { to: entries[0].id - 1 })).status).toBe(404);
  for (const [index, text] of [
    [2, STOCK.replace("10", "11")],
    [3, STOCK],
    [0, "item,count\nnut,21\n"],
  ]) {
    await alice.ask("POST", `/api/sheet-history${path}`, { to: entries[index].id });
    await until(() => read(path)).toBe(text);
  }
  expect(other.rows).toEqual(peer.rows);
});

test("rubbish on the socket, or as an image, is refused and harms nobody", async () => {
  const [path, peer] = await stock();
  const vandal = await alice.open(path);
  vandal.socket.send(Buffer.alloc(100, 0xff));
  await vandal.closed;
  expect([vandal.ended, vandal.final]).toEqual([expect.stringContaining("no edit"), true]);
  expect((await alice.ask("POST", `/api/sheet-images${path}`, Buffer.from("<svg/>"))).status).toBe(415);
  expect((await alice.ask("GET", `/api/sheet-images${path}?image=../head`)).status).toBe(404);
  await peer.type(1, 1, "11").saved();
});

test("a gateway that stops saves first, and the next removes only sheets whose files are gone for good", async () => {
  const gateway = await startGateway();
  const paths = ["kept", "trashed", "purged"].map((name) => put(`${alice.home}/${name}.csv`, STOCK));
  const peers = await Promise.all(paths.map((path) => alice.through(gateway.url).open(path)));
  await peers[0].type(1, 1, "11").type(1, 1, "12").saved();
  await gateway.kill("SIGTERM");
  expect(read(paths[0])).toContain("bolt,12");

  paths.slice(1).forEach((path) => fs.rmSync(mounted(path)));
  dfs("trash", "purge", mounted(paths[2]), "--yes");
  peers.forEach((peer) => fs.utimesSync(`${storeOf(peer)}/head`, 0, 0));
  const next = await startGateway();
  try {
    await alice.through(next.url).ask("GET", "/api/me");
    await until(() => peers.map((peer) => fs.existsSync(storeOf(peer)))).toEqual([true, true, false]);
  } finally {
    await next.kill("SIGTERM");
  }
});
