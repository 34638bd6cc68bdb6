import { expect, test } from "@playwright/test";
import { readFileSync } from "node:fs";
import { dfs } from "../kit";
import { goTo, shown, status, type, visit } from "./page";
import { User, cat, mounted, put, startGateway, trimmed, until } from "./peer";

test("three browsers edit through two gateways while one of those and the leader are killed", async ({ browser }) => {
  const gateways = [await startGateway(), await startGateway()];
  try {
    const user = await User.add("alice");
    const path = put(`${user.home}/list.csv`, `a,b,c\n${",,\n".repeat(6)}`);
    const pages = [];
    // The first to open the sheet also writes its file, so that is the gateway to kill.
    for (const gateway of [gateways[0], gateways[1], gateways[0]]) {
      const page = await browser.newPage({ viewport: { width: 760, height: 560 } });
      pages.push(await visit(page, user.through(gateway.url), path));
      await expect(status(page)).toHaveText("Saved");
    }
    const round = (row) =>
      Promise.all(pages.map((page, index) => type(page, `${"ABC"[index]}${row}`, `${"abc"[index]}${row}`)));
    const expected = (rows) => [["a", "b", "c"], ...rows.map((row) => [`a${row}`, `b${row}`, `c${row}`])];
    const allSaved = () =>
      Promise.all(pages.map((page) => expect(status(page)).toHaveText("Saved", { timeout: 90_000 })));

    await round(2);
    await expect(pages[1].getByLabel("Also here: 2")).toBeVisible();
    const { leader } = JSON.parse(dfs("status", "--json").toString());
    await round(3);
    await allSaved();
    process.kill(Number(readFileSync(`${process.env.SCRATCH}/data/${leader}/pid`, "utf8")), "SIGKILL");
    await Promise.all([gateways[0].kill(), round(4)]);
    await round(5);

    // The dead gateway's browsers cannot send anything again, so what they were told is saved comes from the cluster.
    await expect(status(pages[0])).toHaveText("Offline, not saved");
    await until(() => readFileSync(mounted(path), "utf8")).toMatch(/^a,b,c\na2,b2,c2\na3,b3,c3\n.*b4.*\n,b5,\n/);
    gateways[0] = await startGateway(gateways[0].address);
    await Promise.all([round(6), allSaved()]);
    await round(7);
    await allSaved();

    const table = expected([2, 3, 4, 5, 6, 7]);
    for (const page of pages) {
      await goTo(page, "A1");
      await until(() => shown(page)).toEqual(table);
    }
    await until(() => readFileSync(mounted(path), "utf8")).toBe(table.map((row) => `${row.join(",")}\n`).join(""));
    expect(trimmed(cat(path))).toEqual(table);
    expect(JSON.parse(dfs("status", "--json").toString()).leader).not.toBe(leader);
  } finally {
    await Promise.all(gateways.map((gateway) => gateway.kill()));
  }
});
