import { type Page, test as base, expect } from "@playwright/test";
import { execFileSync } from "node:child_process";

export const PASSWORD = "long enough";

export function dfs(...words) {
  return execFileSync(process.env.DFS, words, { input: PASSWORD });
}

export async function logIn(page: Page, name, password = PASSWORD) {
  await page.goto("/");
  await page.getByLabel("Name").fill(name);
  await page.getByLabel("Password", { exact: true }).fill(password);
  await page.keyboard.press("Enter");
}

/** Returns the home on the mount. */
export async function newcomer(page: Page, name) {
  dfs("user", "add", name, "--password-stdin");
  await logIn(page, name);
  await expect(page.getByText("This folder is empty")).toBeVisible();
  return `${process.env.MOUNT}/home/${name}`;
}

export function row(page: Page, name) {
  return page.getByRole("row").getByText(name, { exact: true });
}

export async function act(page: Page, name, action) {
  await page.getByLabel(`Actions for ${name}`, { exact: true }).click();
  await page.getByRole("menuitem", { name: action }).click();
}

export async function submit(page: Page, action) {
  await page.getByRole("dialog").getByRole("button", { name: action, exact: true }).click();
  await expect(page.getByRole("dialog")).toBeHidden();
}

/** Any script error, breach of the content security policy or request to another site fails a test. */
export const test = base.extend({
  page: async ({ page, baseURL }, run) => {
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
    page.on(
      "request",
      (request) => /^http/.test(request.url()) && !request.url().startsWith(baseURL) && faults.push(request.url()),
    );
    page.on("dialog", (dialog) => faults.push(dialog.message()));
    await run(page);
    expect(faults).toEqual([]);
  },
});
