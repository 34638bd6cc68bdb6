// A person at the grid. It is drawn on a canvas, so cells are read from the table that it keeps for screen readers.

import { expect } from "@playwright/test";
import { trimmed } from "./peer";

export async function visit(page, user, path) {
  const [name, value] = user.cookie.split("=");
  await page.context().addCookies([{ name, value, url: user.gateway }]);
  await page.goto(`${user.gateway}/#/files${path}`);
  return page;
}

export function status(page) {
  return page.getByRole("status");
}

/** By the keyboard. */
export async function goTo(page, address) {
  await page.getByTestId("data-grid-canvas").focus();
  const [column, row] = [address.charCodeAt(0) - 65, Number(address.slice(1)) - 1];
  const here = await page.getByLabel("Address").textContent();
  const [right, down] = [column - (here.charCodeAt(0) - 65), row - (Number(here.slice(1)) - 1)];
  for (let step = 0; step < Math.abs(right); step++) await page.keyboard.press(right > 0 ? "ArrowRight" : "ArrowLeft");
  for (let step = 0; step < Math.abs(down); step++) await page.keyboard.press(down > 0 ? "ArrowDown" : "ArrowUp");
  await expect(page.getByLabel("Address")).toHaveText(address);
}

export async function type(page, address, text) {
  await goTo(page, address);
  await page.keyboard.type(`${text}\n`);
}

/** What is in view, without the empty cells and rows at the end. */
export async function shown(page) {
  const rows = await page
    .locator("canvas tbody tr")
    .evaluateAll((rows) => rows.map((row) => [...row.children].map((cell) => cell.textContent)));
  const cells = trimmed(rows);
  return cells.slice(0, cells.findLastIndex((row) => row.length) + 1);
}
