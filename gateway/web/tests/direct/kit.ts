import { type Page, expect } from "@playwright/test";
import { createHash, randomBytes } from "node:crypto";
import { appendFileSync, createReadStream, readFileSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { act, test as base, row } from "../kit";

export const MIB = 1 << 20;
let carried = 0;

/** The browser reaches the gateway only through a relay that counts the bytes, in both directions. */
export const test = base.extend({
  // Playwright needs the empty pattern.
  baseURL: async ({}, run) => {
    const { hostname, port } = new URL(process.env.GATEWAY);
    const relay = createServer({ noDelay: true }, (near) => {
      const far = connect({ host: hostname, port: Number(port), noDelay: true });
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        from.on("data", (bytes) => (carried += bytes.length)).on("error", () => to.destroy());
        from.pipe(to);
      }
    });
    await new Promise((listening) => relay.listen(0, "127.0.0.1", listening));
    await run(`http://127.0.0.1:${relay.address().port}`);
    relay.close();
  },
});

async function measured(work) {
  const [before, began] = [carried, performance.now()];
  const result = await work();
  return { result, carried: carried - before, seconds: (performance.now() - began) / 1000 };
}

export function randomFile(name, bytes) {
  const path = `${process.env.SCRATCH}/${name}`;
  writeFileSync(path, "");
  for (let left = bytes; left > 0; left -= 16 * MIB) appendFileSync(path, randomBytes(Math.min(left, 16 * MIB)));
  return path;
}

export async function digest(path) {
  const hash = createHash("sha256");
  for await (const bytes of createReadStream(path)) hash.update(bytes);
  return hash.digest("hex");
}

export function upload(page: Page, path) {
  return measured(async () => {
    await page.locator("input[type=file]:not([webkitdirectory])").setInputFiles(path);
    await expect(page.getByText("Uploaded 1 file")).toBeVisible({ timeout: test.info().timeout });
    await page.getByRole("region", { name: "Uploads" }).getByRole("button", { name: "Close" }).click();
  });
}

/** It must have the same bytes as the file `original`. */
export async function download(page: Page, name, original, start = () => act(page, name, /^Download$/)) {
  await expect(row(page, name)).toBeVisible();
  const outcome = await measured(async () => {
    const [saved] = await Promise.all([page.waitForEvent("download"), start()]);
    expect(saved.suggestedFilename()).toBe(name);
    await saved.path();
    return saved;
  });
  expect(await digest(await outcome.result.path())).toBe(await digest(original));
  await outcome.result.delete();
  return outcome;
}

export function signal(name, ...servers) {
  for (const server of servers)
    process.kill(Number(readFileSync(`${process.env.SCRATCH}/data/block-${server}/pid`, "utf8")), name);
}
