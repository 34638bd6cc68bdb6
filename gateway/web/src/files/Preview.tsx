import { Button, Code, Group, Stack, Text } from "@mantine/core";
import { Download } from "lucide-react";
import { type ReactNode, useEffect, useState } from "react";
import { type Entry, refusal, url } from "../api";
import { date, reason, size } from "../format";
import { Loaded, Nothing } from "../Loaded";
import { download } from "./actions";
import { medium } from "./kinds";

const TEXT_BYTES = 256 * 1024;
const NO_PREVIEW = "There is no preview of this file.";

/** `null` if it is not text. */
function decode(bytes: Uint8Array): string | null {
  const wide = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
  if (!wide && bytes.includes(0)) return null;
  try {
    return new TextDecoder(wide ?? "utf-8", { fatal: true }).decode(bytes, { stream: bytes.length === TEXT_BYTES });
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

function TextPreview({ address, bytes }: { address: string; bytes: number }): ReactNode {
  const [load, setLoad] = useState<{ value?: string | null; error?: string }>({});
  useEffect(() => {
    fetch(address, { headers: bytes ? { Range: `bytes=0-${TEXT_BYTES - 1}` } : {} })
      .then(async (response) => {
        if (!response.ok) throw refusal(response.status, await response.text());
        setLoad({ value: decode(new Uint8Array(await response.arrayBuffer())) });
      })
      .catch((error) => setLoad({ error: reason(error) }));
  }, [address, bytes]);
  return (
    <Loaded load={load}>
      {(text) =>
        !text ? (
          <Nothing>{text === null ? NO_PREVIEW : "This file is empty."}</Nothing>
        ) : (
          <>
            <Code block tabIndex={0} mah="60dvh" fz="sm" className="name" style={{ whiteSpace: "pre-wrap" }}>
              {text}
            </Code>
            {bytes > TEXT_BYTES && (
              <Text size="sm" c="dimmed">
                This is the first {size(TEXT_BYTES)}.
              </Text>
            )}
          </>
        )
      }
    </Loaded>
  );
}

export function Preview({ entry, share }: { entry: Entry; share?: string }): ReactNode {
  const [address, kind] = [url("files", { path: entry.path, share }), medium(entry.name)];
  const [hasFailed, setFailed] = useState(false);
  const media = { src: address, className: "preview", onError: () => setFailed(true) };
  return (
    <Stack maw="100%">
      {hasFailed ? (
        <Nothing>{NO_PREVIEW}</Nothing>
      ) : kind === "image" ? (
        <img alt={entry.name} {...media} />
      ) : kind === "video" ? (
        <video controls playsInline {...media} />
      ) : kind === "audio" ? (
        <audio controls {...media} />
      ) : (
        <TextPreview address={address} bytes={entry.size} />
      )}
      <Group justify="space-between">
        <Text size="sm" c="dimmed">
          {size(entry.size)}, modified {date(entry.modified)}
        </Text>
        <Button onClick={() => download(entry, share)} leftSection={<Download size={16} />}>
          Download
        </Button>
      </Group>
    </Stack>
  );
}
