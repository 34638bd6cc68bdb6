import { defineConfig } from "@playwright/test";

// The integration test `gateway::the_web_app_works_in_a_browser` starts the cluster, and sets the variables.
export default defineConfig({
  testDir: "tests",
  outputDir: `${process.env.SCRATCH}/results`,
  workers: 1,
  timeout: 180_000,
  expect: { timeout: 30_000 },
  reporter: "list",
  use: {
    baseURL: process.env.GATEWAY,
    actionTimeout: 30_000,
    launchOptions: { executablePath: "/usr/bin/chromium", args: ["--disable-background-networking"] },
  },
});
