// The measurements of `scripts/bench sheets`, which judges them.

import { expect, test } from "@playwright/test";
import { writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { shown, visit } from "./page";
import { User, mounted, put, startGateway, until } from "./peer";

const { EDITORS, DURATION, ROWS, FIGURES } = process.env;
const [OPENINGS, SMALL_ROWS, EDITS_PER_SECOND] = [3, 1000, 1];

function table(rows) {
  const line = (_, n) =>
    `${n},Customer ${n * 7},c${n}@example.org,2024-03-${10 + (n % 19)},${(n % 997) / 4},open,"a, b",00${n % 89}\n`;
  return `id,name,mail,date,amount,state,tags,code\n${Array.from({ length: rows - 1 }, line).join("")}`;
}

function percentile(values, share) {
  return values.sort((one, other) => one - other)[Math.ceil(values.length * share) - 1];
}

/** From going to the address in a browser with an empty cache, until the grid shows the first row. */
async function opening(browser, user, path) {
  const page = await browser.newPage();
  await page.goto("about:blank");
  const began = performance.now();
  await visit(page, user, path);
  await page.waitForFunction(() => document.querySelector("canvas td")?.textContent === "id");
  const took = performance.now() - began;
  expect((await shown(page))[1][1]).toBe("Customer 0");
  await page.close();
  return took;
}

/** Editors type at random moments. Each edit counts once, with the time at which the last of the others has it. */
async function editing(users, path) {
  const peers = [];
  for (let index = 0; index < Number(EDITORS); index++) peers.push(await users[index % users.length].open(path));
  const [edits, delays, lags, end] = [new Map(), [], [], performance.now() + 1000 * Number(DURATION)];
  for (const { sheet } of peers)
    sheet.cells.observe(({ keysChanged }) => {
      for (const key of keysChanged) {
        const edit = edits.get(sheet.cells.get(key));
        if (++edit.seen === peers.length) delays.push(performance.now() - edit.at);
      }
    });
  const edit = async (peer, index) => {
    for (let turn = 0; ; turn++) {
      await sleep((2000 * Math.random()) / EDITS_PER_SECOND);
      if (performance.now() > end) return;
      const [row, column, text] = [1 + index + peers.length * Math.floor(turn / 8), turn % 8, `e${index}-${turn}.`];
      edits.set(`'${text}`, { at: performance.now(), seen: 0 });
      peer.type(row, column, text).socket.send(JSON.stringify({ cell: peer.sheet.key(row, column) }));
    }
  };
  // Every second, the newest edit is timed on its way to the mount.
  const watch = async () => {
    for (await sleep(1000); performance.now() < end; await sleep(1000)) {
      const [cell, { at }] = [...edits].at(-1);
      while (!(await start(path)).includes(cell.slice(1))) await sleep(50);
      lags.push(performance.now() - at);
    }
  };
  await Promise.all([...peers.map(edit), watch()]);
  await until(() => delays.length).toBe(edits.size);
  peers.forEach((peer) => peer.close());
  return {
    edits: edits.size,
    median: percentile(delays, 0.5),
    p99: percentile(delays, 0.99),
    file: percentile(lags, 1),
  };
}

async function start(path) {
  const file = await open(mounted(path));
  const { buffer } = await file.read(Buffer.alloc(128 << 10)).finally(() => file.close());
  return buffer;
}

test("sheets are measured", async ({ browser }) => {
  test.setTimeout(0);
  const [user, large] = [await User.add("bench"), table(Number(ROWS))];
  const [first, again] = [[], []];
  for (let round = 0; round < OPENINGS; round++) {
    const path = put(`${user.home}/large${round}.csv`, large);
    first.push(await opening(browser, user, path));
    again.push(await opening(browser, user, path));
  }
  const figures = { bytes: large.length, first: percentile(first, 0.5), again: percentile(again, 0.5) };
  figures.one = await editing([user], put(`${user.home}/one.csv`, table(SMALL_ROWS)));
  const second = await startGateway();
  try {
    figures.two = await editing([user, user.through(second.url)], put(`${user.home}/two.csv`, table(SMALL_ROWS)));
  } finally {
    await second.kill();
  }
  writeFileSync(FIGURES, JSON.stringify(figures));
});
