import { defineConfig } from "@playwright/test";
import app from "../../playwright.config";

// The integration tests `sheets::*` and `scripts/bench sheets` each start a cluster, and run one of these files.
export default defineConfig({ ...app, testDir: ".", testMatch: "*.case.ts" });
