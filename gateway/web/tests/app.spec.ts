import { expect } from "@playwright/test";
import { randomBytes } from "node:crypto";
import { existsSync, mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { PASSWORD, act, dfs, logIn, newcomer, row, submit, test } from "./kit";

test("a folder is uploaded, changed on a mount, deleted and restored, and kept from others", async ({ page }) => {
  const [home, local, large] = [await newcomer(page, "alice"), `${process.env.SCRATCH}/trip`, randomBytes(9 << 20)];
  mkdirSync(`${local}/day 1`, { recursive: true });
  writeFileSync(`${local}/day 1/<b>é#?%20.txt`, "notes");
  writeFileSync(`${local}/film.bin`, large);
  await page.locator("input[webkitdirectory]").setInputFiles(local);
  await expect(page.getByText("Uploaded 2 files")).toBeVisible();
  expect(readFileSync(`${home}/trip/day 1/<b>é#?%20.txt`, "utf8")).toBe("notes");
  expect(readFileSync(`${home}/trip/film.bin`).equals(large)).toBe(true);

  await row(page, "trip").click();
  await expect(row(page, "film.bin")).toBeVisible();
  writeFileSync(`${home}/trip/from the mount.html`, "<script>alert(1)</script>");
  await row(page, "from the mount.html").click();
  await expect(page.getByText("<script>alert(1)</script>")).toBeVisible();
  await page.keyboard.press("Escape");
  rmSync(`${home}/trip/from the mount.html`);
  await expect(row(page, "from the mount.html")).toBeHidden();

  await act(page, "day 1", "Delete");
  await submit(page, "Delete");
  expect(readdirSync(`${home}/trip`)).toEqual(["film.bin"]);
  await page.getByRole("link", { name: "Trash" }).click();
  await page.getByRole("listitem").filter({ hasText: "day 1" }).getByRole("button", { name: "Restore" }).click();
  await expect(page.getByText("Restored /home/alice/trip/day 1")).toBeVisible();
  expect(readFileSync(`${home}/trip/day 1/<b>é#?%20.txt`, "utf8")).toBe("notes");

  await page.getByRole("button", { name: "Log out" }).click();
  await expect(page.getByRole("button", { name: "Log in" })).toBeVisible();
  await newcomer(page, "bob");
  await page.goto("/#/files/home/alice/trip/film.bin");
  await expect(page.getByRole("alert")).toContainText("permission denied");
  expect((await page.request.get("/api/files/home/alice/trip/film.bin")).status()).toBe(403);
});

test("files are dropped, replaced only when asked, found, moved, shared and brought back", async ({
  page,
  browser,
}) => {
  const home = await newcomer(page, "carol");
  const drop = async (text) => {
    const dataTransfer = await page.evaluateHandle((text) => {
      const data = new DataTransfer();
      data.items.add(new File([text], "plan.txt"));
      return data;
    }, text);
    await page.getByRole("grid").dispatchEvent("drop", { dataTransfer });
  };
  await drop("first");
  await expect(row(page, "plan.txt")).toBeVisible();
  dfs("snapshot", "create", home, "monday");
  await drop("second");
  await expect(page.getByText("A file of that name exists")).toBeVisible();
  expect(readFileSync(`${home}/plan.txt`, "utf8")).toBe("first");
  await page.getByRole("button", { name: "Replace 1 file" }).click();
  await expect.poll(() => readFileSync(`${home}/plan.txt`, "utf8")).toBe("second");
  await act(page, "plan.txt", "Versions and history");
  await page.getByRole("button", { name: "Restore a copy" }).click();
  await expect(page.getByText("Restored it as")).toBeVisible();
  expect(readFileSync(`${home}/plan (monday).txt`, "utf8")).toBe("first");
  await page.getByRole("tab", { name: "History" }).click();
  await expect(page.getByText("carol created /home/carol/plan.txt").first()).toBeVisible();
  await page.keyboard.press("Escape");

  await page.getByRole("button", { name: "New folder" }).click();
  await page.getByRole("dialog").getByLabel("Name").fill("work");
  await submit(page, "Make it");
  await act(page, "plan.txt", "Move");
  await page.getByRole("dialog").getByRole("button", { name: "work" }).click();
  await submit(page, "Move here");
  await page.getByRole("searchbox").fill("PLAN.");
  await expect(page.getByRole("row").getByText("/home/carol/work")).toBeVisible();
  await page.getByLabel("Clear the search").click();

  const download = page.waitForEvent("download");
  await act(page, "work", "Download as a zip");
  expect((await download).suggestedFilename()).toBe("work.zip");
  await act(page, "work", "Share");
  await page.getByRole("tab", { name: "By a link" }).click();
  await page.getByRole("button", { name: "Make a link" }).click();
  const guest = await browser.newPage();
  await guest.goto(await page.getByRole("textbox", { name: "Link" }).inputValue());
  await row(guest, "plan.txt").click();
  await expect(guest.getByText("second")).toBeVisible();
});

test("a long folder works by keyboard on a phone's screen, drawing few rows", async ({ page }) => {
  await page.setViewportSize({ width: 375, height: 700 });
  const home = await newcomer(page, "dave");
  for (let number = 1; number <= 1000; number++) writeFileSync(`${home}/${number}`, "");
  await expect(page.getByText("1,000 items")).toBeVisible();
  expect(await page.getByRole("row").count()).toBeLessThan(50);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(375);
  await page.getByRole("grid").focus();
  for (const key of ["End", "ArrowUp", "F2"]) await page.keyboard.press(key);
  await expect(page.getByRole("dialog").getByLabel("Name")).toBeFocused();
  await page.keyboard.type("last\n");
  await expect(page.getByRole("dialog")).toBeHidden();
  expect([existsSync(`${home}/999`), existsSync(`${home}/last`)]).toEqual([false, true]);
  await expect(page.getByRole("grid")).toBeFocused();
});

test("an administrator adds a user and sees a disk fail", async ({ page }) => {
  await logIn(page, "root", "a wrong guess");
  await expect(page.getByRole("alert")).toContainText("Wrong name or password");
  await logIn(page, "root", process.env.ROOT_PASSWORD);
  await page.getByRole("link", { name: "Cluster" }).click();
  await expect(page.getByText("Everything is working")).toBeVisible();
  await page.getByRole("button", { name: "Add a user" }).click();
  await page.getByRole("dialog").getByLabel("Name").fill("erin");
  await page.getByRole("dialog").getByLabel("Password", { exact: true }).fill(PASSWORD);
  await submit(page, "Add");
  expect(existsSync(`${process.env.MOUNT}/home/erin`)).toBe(true);
  const disk = Number(readFileSync(`${process.env.SCRATCH}/data/block-2/pid`, "utf8"));
  process.kill(disk, "SIGSTOP");
  try {
    await expect(page.getByText("block-2 Down")).toBeVisible();
  } finally {
    process.kill(disk, "SIGCONT");
  }
  await expect(page.getByText("Everything is working")).toBeVisible();
});

test("an upload keeps its place while the gateway cannot say how far it has got", async ({ page }) => {
  const [home, buffer, methods] = [await newcomer(page, "resumer"), randomBytes(1 << 20), []];
  await page.route(/\/api\/uploads/, (route) => {
    const method = route.request().method();
    if (route.request().url().includes("/runs")) return route.abort();
    const isFirst = !methods.includes(method);
    methods.push(method);
    return isFirst && method === "HEAD" ? route.fulfill({ status: 503 }) : route.continue();
  });
  await page.locator("input[type=file]:not([webkitdirectory])").setInputFiles({ name: "f", mimeType: "a/b", buffer });
  await expect(page.getByText("Uploaded 1 file")).toBeVisible();
  expect([methods.slice(0, 3), readdirSync(home)]).toEqual([["POST", "HEAD", "HEAD"], ["f"]]);
  expect(readFileSync(`${home}/f`).equals(buffer)).toBe(true);
});
