import "@mantine/core/styles.css";
import "@mantine/notifications/styles.css";
import "./style.css";
import { MantineProvider } from "@mantine/core";
import { ModalsProvider } from "@mantine/modals";
import { Notifications } from "@mantine/notifications";
import { createRoot } from "react-dom/client";
import { App } from "./App";

const nonce = document.querySelector<HTMLMetaElement>('meta[name="style-nonce"]')!.content;
// The library that stops the page scrolling behind a dialog looks for it under this name.
Object.assign(window, { __webpack_nonce__: nonce });

createRoot(document.getElementById("app")!).render(
  <MantineProvider
    defaultColorScheme="auto"
    getStyleNonce={() => nonce}
    theme={{ primaryShade: 8, defaultRadius: "md" }}
  >
    <Notifications position="bottom-left" limit={3} />
    <ModalsProvider>
      <App />
    </ModalsProvider>
  </MantineProvider>,
);
