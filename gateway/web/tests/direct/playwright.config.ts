import { defineConfig } from "@playwright/test";
import shared from "../../playwright.config";

// Each file needs its own setting: `integration/tests/cluster/direct.rs` runs two, and `scripts/bench direct` the third.
export default defineConfig({ ...shared, testDir: ".", testMatch: ["coding.ts", "transfers.ts", "speed.ts"] });
