// The measurements of `scripts/bench direct`, which reads them from figures.json.

import { expect } from "@playwright/test";
import { linkSync, writeFileSync } from "node:fs";
import { dfs, logIn } from "../kit";
import { MIB, download, randomFile, signal, test, upload } from "./kit";

test("a large file", async ({ page }) => {
  test.setTimeout(3_600_000);
  const [local, again] = [randomFile("big", Number(process.env.MIB) * MIB), `${process.env.SCRATCH}/again`];
  await logIn(page, "root", process.env.ROOT_PASSWORD);
  await expect(page.getByRole("grid").or(page.getByText("This folder is empty")).first()).toBeVisible();
  const transfers = { upload: await upload(page, local), download: await download(page, "big", local) };

  // This is the message by which Comlink calls a worker's method.
  const rates = await page.evaluate(
    (script) =>
      new Promise((resolve) => {
        const [worker, argumentList] = [new Worker(script), [4 << 20, 256].map((value) => ({ type: "RAW", value }))];
        worker.onmessage = ({ data }) => resolve(data.value);
        worker.postMessage({ id: "rates", type: "APPLY", path: ["encodingRates"], argumentList });
      }),
    page.workers()[0].url(),
  );

  dfs("mkdir", "dfs:/known");
  dfs("policy", "set", "dfs:/known", "--dedup", "on");
  dfs("put", local, "dfs:/known/first");
  linkSync(local, again);
  await page.goto("/#/files/known");
  transfers["upload of a known file"] = await upload(page, again);

  await page.goto("/#/files/");
  signal("SIGKILL", 2, 5);
  transfers["download with two servers killed"] = await download(page, "big", local);
  const rows = Object.entries(transfers).map(([what, { carried, seconds }]) => ({ what, carried, seconds }));
  writeFileSync(`${process.env.SCRATCH}/figures.json`, JSON.stringify({ rows, rates }));
});
