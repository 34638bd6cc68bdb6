// The grid in a browser, with a colleague who edits beside it.

import { expect } from "@playwright/test";
import { chmodSync, readFileSync, renameSync, truncateSync } from "node:fs";
import { insert, remove } from "../../src/sheets/edits";
import { row, submit, test } from "../kit";
import { goTo, shown, status, type, visit } from "./page";
import { User, mounted, put, until } from "./peer";

const read = (path) => readFileSync(mounted(path), "utf8");
const STOCK = "item,count\nbolt,10\nnut,20\n";
let user;

test.beforeAll(async () => void (user = await User.add(`carol${test.info().workerIndex}`)));

async function paste(page, address, text) {
  await goTo(page, address);
  await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
  await page.evaluate((text) => navigator.clipboard.writeText(text), text);
  await page.keyboard.press("Control+v");
}

async function choose(page, menu, item) {
  await page.getByRole("button", { name: menu }).click();
  await page.getByRole("menuitem", { name: item }).click();
}

test("a new sheet takes typing, a paste, formulas, formats and an image, and has a history", async ({ page }) => {
  const path = `${user.home}/plan.csv`;
  await visit(page, user, user.home);
  await page.getByRole("button", { name: "New sheet" }).click();
  await page.getByRole("dialog").getByLabel("Name").fill("plan");
  await submit(page, "Make it");
  await expect(status(page)).toHaveText("Saved");
  await paste(page, "A1", 'item\tcount\r\n"two\nlines"\t007\r\n=1+1\t+1+1\r\n<b>nut</b>\t123456789012\r\n');
  await type(page, "B5", "=sum(b2:B4)");
  await type(page, "A5", "'=B5");
  const top = 'item,count\n"two\nlines",007\n=1+1,+1+1\n';
  await until(() => read(path)).toBe(`${top}<b>nut</b>,123456789012\n=B5,123456789019\n`);

  await goTo(page, "A4");
  await choose(page, "Rows and columns", "Delete row");
  await choose(page, "Rows and columns", "Insert column left");
  await goTo(page, "C4");
  await expect(page.getByLabel("Contents")).toHaveValue("=sum(C2:C3)");
  await until(() => read(path)).toContain("\n,=B5,7\n");
  await page.keyboard.press("Control+z");
  await type(page, "C2", "=B2*2");
  await goTo(page, "C2");
  await page.keyboard.press("Control+c");
  await goTo(page, "C4");
  await page.keyboard.press("Control+v");
  await until(() => read(path)).toBe('item,count,\n"two\nlines",007,14\n=1+1,+1+1,\n=B5,7,14\n');

  await page.keyboard.press("Control+b");
  const buffer = await page.screenshot({ clip: { x: 0, y: 0, width: 80, height: 56 } });
  await page.locator("input[type=file]").setInputFiles({ name: "logo.png", mimeType: "image/png", buffer });
  await page.waitForResponse(/sheet-images.*image=/);
  await expect(status(page)).toHaveText("Saved");
  const [image] = await Promise.all([page.waitForResponse(/sheet-images.*image=/), page.reload()]);
  expect((await image.body()).equals(buffer)).toBe(true);
  await goTo(page, "C4");
  await expect(page.getByRole("button", { name: "Bold" })).toHaveAttribute("aria-pressed", "true");

  await page.getByRole("button", { name: "History" }).click();
  const entry = page.getByRole("listitem").filter({ hasText: "A1: empty → “item”" });
  await expect(entry).toContainText(user.name);
  await entry.getByRole("button", { name: "Return to this state" }).click();
  await until(() => read(path)).toBe(`${top}<b>nut</b>,123456789012\n`);
});

test("people see each other, undo only their own edits, and catch up after being offline", async ({ page }) => {
  const path = put(`${user.home}/stock.csv`, STOCK);
  await visit(page, user, user.home);
  await row(page, "stock.csv").click();
  const peer = await user.open(path);
  peer.socket.send(JSON.stringify({ cell: peer.sheet.key(2, 1) }));
  await page.getByLabel("Also here: 1").click();
  await page.getByRole("menuitem", { name: `${user.name} is in B3` }).click();
  await expect(page.getByRole("menu")).toBeHidden();
  await goTo(page, "B2");
  await until(() => peer.present.map(({ cell }) => cell)).toContain(peer.sheet.key(1, 1));

  await page.keyboard.type("1");
  insert(peer.sheet, "rows", 1, 1);
  peer.type(1, 0, "axle");
  await expect(page.getByLabel("Address")).toHaveText("B3");
  await page.keyboard.type("1\n");
  await until(() => read(path)).toBe("item,count\naxle,\nbolt,11\nnut,20\n");
  peer.type(1, 1, "5");
  await until(async () => (await shown(page))[1]).toEqual(["axle", "5"]);
  await page.keyboard.press("Control+z");
  await until(() => read(path)).toBe("item,count\naxle,5\nbolt,10\nnut,20\n");

  await page.context().setOffline(true);
  await type(page, "B3", "12");
  await type(page, "B4", "22");
  await expect(status(page)).toHaveText("Offline, not saved");
  remove(peer.sheet, "rows", 3, 1);
  await peer.type(1, 1, "6").saved();
  await page.context().setOffline(false);
  await expect(page.getByText("B4 was “22”, and was deleted.")).toBeVisible();
  await page.getByRole("button", { name: "Put it back" }).click();
  await until(() => read(path)).toBe("item,count\naxle,6\nbolt,12\nnut,22\n");

  const renamed = `${user.home}/parts.csv`;
  renameSync(mounted(path), mounted(renamed));
  await expect(page.getByRole("heading", { name: "parts.csv" })).toBeVisible();
  chmodSync(mounted(renamed), 0o400);
  await expect(status(page)).toHaveText("View only");
  await expect(page.getByRole("toolbar")).toBeHidden();
  chmodSync(mounted(renamed), 0);
  await expect(page.getByRole("alert")).toContainText("permission denied");
  await expect(page.locator("canvas")).toHaveCount(0);
});

test("on a phone, an unclear file asks, and one that is too large offers its download", async ({ page }) => {
  await page.setViewportSize({ width: 375, height: 700 });
  const [prices, huge] = [put(`${user.home}/prices.csv`, "price\n1,5\n2,25\n"), put(`${user.home}/huge.csv`, "")];
  await visit(page, user, prices);
  await page.getByRole("button", { name: "Read as semicolon" }).click();
  await type(page, "A4", "=A2+A3");
  await until(() => read(prices)).toBe("price\n1,5\n2,25\n3,75\n");
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(375);

  truncateSync(mounted(huge), 51 << 20);
  await visit(page, user, huge);
  await expect(page.getByRole("alert")).toContainText("50 MiB");
  await expect(page.getByRole("link", { name: "Download" })).toHaveAttribute("href", `/api/files${huge}`);
});
