import { type Page, expect } from "@playwright/test";
import {
  appendFileSync,
  chmodSync,
  copyFileSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { open } from "node:fs/promises";
import { act, dfs, newcomer, row } from "../kit";
import { MIB, digest, download, randomFile, signal, test, upload } from "./kit";

/** Two full stripes, and a third that does not fill its last coding unit. */
const BYTES = 9 * MIB + 12_345;
const HEADERS = { "X-Requested-With": "test", "Tus-Resumable": "1.0.0" };

const status = () => JSON.parse(dfs("status", "--json"));

test.afterEach(async () => {
  signal("SIGCONT", 1, 2, 3, 4, 5, 6);
  await expect.poll(() => status().health).toBe("ok");
});

/** Each place where a block server's disk has these bytes. */
function onDisks(bytes) {
  const segments = [1, 2, 3, 4, 5, 6].flatMap((server) => {
    const folder = `${process.env.SCRATCH}/data/block-${server}/segments`;
    return readdirSync(folder).map((name) => `${folder}/${name}`);
  });
  expect(segments.length).toBeGreaterThan(5);
  return segments.map((path) => ({ path, at: readFileSync(path).indexOf(bytes) })).filter(({ at }) => at >= 0);
}

async function overwrite(path, at, bytes) {
  const file = await open(path, "r+");
  await file.write(bytes, 0, bytes.length, at);
  await file.close();
}

async function enter(page: Page, home, name, ...policy) {
  mkdirSync(`${home}/${name}`);
  chmodSync(`${home}/${name}`, 0o777);
  dfs("policy", "set", `${home}/${name}`, ...policy);
  await page.goto(`/#/files${home.slice(process.env.MOUNT.length)}/${name}`);
  await expect(page.getByText("This folder is empty")).toBeVisible();
}

test("a file goes up and comes down beside the gateway, also with two servers down", async ({ page }) => {
  const [home, name] = [await newcomer(page, "alice"), "é #1.bin"];
  const local = randomFile(name, BYTES);
  expect((await upload(page, local)).carried).toBeLessThan(BYTES / 100);
  expect(await digest(`${home}/${name}`)).toBe(await digest(local));
  // A rotten shard is decoded around.
  const sample = readFileSync(local).subarray(5 * MIB, 5 * MIB + 32);
  const [{ path, at }] = onDisks(sample);
  await overwrite(path, at, Buffer.alloc(32));
  expect((await download(page, name, local)).carried).toBeLessThan(BYTES / 100);
  await overwrite(path, at, sample);

  // A hole, an inline extent, and stripes of which only parts are left.
  const patched = `${home}/patched`;
  copyFileSync(local, patched);
  await overwrite(patched, MIB + 7, Buffer.from("patch"));
  await overwrite(patched, BYTES + 5 * MIB, Buffer.alloc(100_000, 1));
  expect((await download(page, "patched", patched)).carried).toBeLessThan(BYTES / 100);

  signal("SIGSTOP", 2, 5);
  expect((await download(page, name, local)).carried).toBeLessThan(BYTES / 100);
  await download(page, "patched", patched);
});

test("a known file is not sent again, whatever the policy, and a secret one never as it is", async ({ page }) => {
  const [home, local] = [await newcomer(page, "bob"), randomFile("first", BYTES)];
  const stripes = () => status().stripes.total;
  const [again, edited] = [`${process.env.SCRATCH}/again`, `${process.env.SCRATCH}/edited`];
  const marker = Buffer.from("a secret that no disk may show");
  copyFileSync(local, again);
  writeFileSync(edited, readFileSync(local).fill(7, 5 * MIB + 100, 5 * MIB + 200));
  await enter(page, home, "plain", "--dedup", "on");
  await upload(page, local);
  const before = stripes();
  expect((await upload(page, again)).carried).toBeLessThan(BYTES / 100);
  expect(stripes()).toBe(before);
  expect((await upload(page, edited)).carried).toBeLessThan(BYTES / 100);
  expect(stripes()).toBe(before + 1);
  expect(await digest(`${home}/plain/again`)).toBe(await digest(local));
  expect((await download(page, "edited", edited)).carried).toBeLessThan(BYTES / 100);

  [local, again].forEach((path) => appendFileSync(path, marker));
  await enter(page, home, "secret", "--dedup", "on", "--encrypt", "on");
  expect((await upload(page, local)).carried).toBeGreaterThan(BYTES);
  expect((await upload(page, again)).carried).toBeLessThan(BYTES / 100);
  await download(page, "again", again);
  expect(onDisks(marker)).toEqual([]);
});

test("a browser that cannot reach the block servers, and a weak one, use the gateway", async ({ page }) => {
  const home = await newcomer(page, "carol");
  const throughGateway = async (name) => {
    const local = randomFile(name, BYTES);
    expect((await upload(page, local)).carried).toBeGreaterThan(BYTES);
    expect(await digest(`${home}/${name}`)).toBe(await digest(local));
    expect((await download(page, name, local)).carried).toBeGreaterThan(BYTES);
  };
  // To the page, a server with another certificate is as good as one behind a firewall.
  let misled = 0;
  await page.route(/\/api\/(stripes\/|uploads\/.*\/runs)/, async (route) => {
    const response = await route.fetch();
    const body = (await response.text()).replace(/"hash":"[^"]*"/g, () => (misled++, `"hash":"${"A".repeat(43)}="`));
    await route.fulfill({ response, body });
  });
  await throughGateway("unreachable");
  expect(misled).toBeGreaterThan(0);

  await page.unrouteAll();
  await page.addInitScript(() => Object.defineProperty(navigator, "deviceMemory", { value: 1 }));
  await page.reload();
  await throughGateway("weak");
});

test("an interrupted upload leaves the old file and goes on, and a download needs no service worker", async ({
  page,
}) => {
  await page.addInitScript(() => addEventListener("beforeunload", (event) => event.stopImmediatePropagation(), true));
  const [home, local] = [await newcomer(page, "dave"), randomFile("film", BYTES)];
  writeFileSync(`${home}/film`, "old");
  chmodSync(`${home}/film`, 0o666);
  const replace = async () => {
    await page.locator("input[type=file]:not([webkitdirectory])").setInputFiles(local);
    await page.getByRole("button", { name: "Replace 1 file" }).click();
  };
  const offsets = [];
  let isCut = true;
  await page.route("**/runs", (route) => {
    const offset = route.request().method() === "POST" ? route.request().postDataJSON().offset : undefined;
    if (!isCut && offset !== undefined) offsets.push(offset);
    if (!isCut || !offset) return route.continue();
  });
  const committed = page.waitForResponse((response) => response.request().method() === "PUT");
  await replace();
  await committed;
  await page.addInitScript(() => {
    navigator.serviceWorker.register = () => Promise.reject(new Error("a certificate that the browser warns of"));
    window.showSaveFilePicker = async () =>
      (await navigator.storage.getDirectory()).getFileHandle("saved", { create: true });
  });
  await page.reload();
  expect(readFileSync(`${home}/film`, "utf8")).toBe("old");
  isCut = false;
  await replace();
  await expect(page.getByText("Uploaded 1 file")).toBeVisible();
  expect(Math.min(...offsets)).toBe(4 * MIB);
  expect(await digest(`${home}/film`)).toBe(await digest(local));

  await expect(page.getByRole("row").getByText("9.0 MiB")).toBeVisible();
  await act(page, "film", /^Download$/);
  const saved = async () => {
    const file = await (await (await navigator.storage.getDirectory()).getFileHandle("saved")).getFile();
    return new Uint8Array(await crypto.subtle.digest("SHA-256", await file.arrayBuffer())).toHex();
  };
  await expect.poll(() => page.evaluate(saved).catch(String)).toBe(await digest(local));
});

test.describe(() => {
  test.use({ bypassCSP: true });

  test("a block server holds a browser to its grant", async ({ page }) => {
    const home = await newcomer(page, "erin");
    /** Returns the refusal, or else the reply's length. */
    const call = (pass, [index, start, end], sent = 0, server = index) =>
      page.evaluate(
        async ([{ url, hash }, grant, numbers, sent]) => {
          const serverCertificateHashes = [{ algorithm: "sha-256", value: Uint8Array.fromBase64(hash) }];
          const [transport, signed] = [
            new WebTransport(url, { serverCertificateHashes }),
            Uint8Array.fromBase64(grant),
          ];
          await transport.ready;
          const { readable, writable } = await transport.createBidirectionalStream();
          const request = new Blob([new Uint32Array([...numbers, signed.length]), signed, new Uint8Array(sent)]);
          request.stream().pipeTo(writable).catch(String);
          const reply = await new Response(readable).bytes();
          transport.close();
          return reply[0] ? new TextDecoder().decode(reply) : reply.length;
        },
        [pass.servers[server], pass.grant, [index, start, end], sent],
      );

    const metadata = { "Upload-Length": String(MIB), "Upload-Metadata": `path ${btoa("/home/erin/new")}` };
    const runs = `${(await page.request.post("/api/uploads", { headers: { ...HEADERS, ...metadata } })).headers().location}/runs`;
    const { pass } = await (await page.request.post(runs, { headers: HEADERS, data: { offset: 0, len: MIB } })).json();
    const shard = MIB / 4;
    expect(await call(pass, [0, 0, shard], shard + 256)).toContain("checksums do not match");
    expect(await call(pass, [0, 0, shard], 1000)).toContain("cut short");
    expect(await call(pass, [0, 0, 2 * shard])).toContain("does not cover");
    expect(await call(pass, [0, 0, 64])).toContain("does not cover");
    expect(await call(pass, [1, 0, shard], 0, 0)).toContain("does not cover");
    const altered = Buffer.from(pass.grant, "base64");
    altered[altered.length - 1] ^= 1;
    expect(await call({ ...pass, grant: altered.toString("base64") }, [0, 0, shard])).toContain("not signed");

    // What has been cut off stays in the stripe, as a neighbour's bytes would.
    copyFileSync(randomFile("cut", MIB), `${home}/cut`);
    truncateSync(`${home}/cut`, 100_000);
    const [{ pass: part }] = (await (await page.request.get("/api/stripes/home/erin/cut")).json()).parts;
    expect(await call(part, [0, 99_000, 100_000])).toBe(1 + 8 + 20 + (100_000 % 16_384));
    for (const range of [
      [0, 99_000, 100_001],
      [1, 0, 64],
      [4, 0, 64],
    ])
      expect(await call(part, range)).toContain("does not cover");
  });
});

test("a file arrives although four of its servers are never up together", async ({ page }) => {
  const [home, local] = [await newcomer(page, "frank"), randomFile("rare", 5 * MIB)];
  copyFileSync(local, `${home}/rare`);
  await expect(row(page, "rare")).toBeVisible();
  signal("SIGSTOP", 1, 2, 3);
  await act(page, "rare", "Get when available");
  const waiting = page.getByRole("region", { name: "Waiting downloads" });
  await expect(waiting.getByText(/Waiting for the servers that have/)).toBeVisible();
  await page.reload();
  await expect(waiting.getByRole("progressbar")).toBeAttached();
  signal("SIGSTOP", 4, 5, 6);
  signal("SIGCONT", 1, 2, 3);
  // The gateway rests for up to a minute between passes.
  await expect(waiting.getByText("Ready")).toBeVisible({ timeout: 90_000 });
  signal("SIGSTOP", 1, 2, 3);
  await download(page, "rare", local, () => waiting.getByRole("link", { name: "Download" }).click());
  await waiting.getByRole("button", { name: "Remove" }).click();
  await expect(waiting).toBeHidden();
  await expect.poll(() => readdirSync(`${process.env.SCRATCH}/data/gateway/dfs-spool`)).toEqual([]);
});
