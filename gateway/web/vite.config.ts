import { defineConfig } from "vite";

// The gateway embeds one flat folder, and its policy allows no inline script.
export default defineConfig({
  build: { assetsDir: "", assetsInlineLimit: 0, modulePreload: false, chunkSizeWarningLimit: 1000 },
});
