import { Affix, Button, Group, Paper, Progress, Stack, Text } from "@mantine/core";
import { type ReactNode, useEffect, useSyncExternalStore } from "react";
import { count, size } from "../format";
import { last, shown } from "../paths";
import { dismiss, retry, snapshot, subscribe } from "./uploads";

const MAX_NAMED = 3;
const LINGER_MS = 5000;

export function UploadPanel(): ReactNode {
  const { files, done, bytes, sent, troubled } = useSyncExternalStore(subscribe, snapshot);
  const isBusy = done < files;
  useEffect(() => {
    const timer = files && !isBusy && !troubled.length ? setTimeout(dismiss, LINGER_MS) : undefined;
    return () => clearTimeout(timer);
  }, [files, isBusy, troubled.length]);
  if (!files && !troubled.length) return null;
  const [taken, failed] = [troubled.filter((task) => task.isTaken), troubled.filter((task) => !task.isTaken)];
  return (
    <Affix position={{ bottom: 60, right: 16 }} zIndex={150}>
      <Paper role="region" aria-label="Uploads" withBorder shadow="md" p="md" w="min(380px, 100vw - 32px)">
        <Stack gap="xs">
          <Text fw={600} role="status">
            {isBusy
              ? `Uploading ${done + 1} of ${count(files, "file")}`
              : `Uploaded ${count(Math.max(0, files - troubled.length), "file")}`}
          </Text>
          {isBusy && (
            <>
              <Progress aria-label="Uploaded" value={(100 * sent) / (bytes || 1)} />
              <Text size="sm" c="dimmed">
                {size(sent)} of {size(bytes)}
              </Text>
            </>
          )}
          {troubled.slice(0, MAX_NAMED).map((task, index) => (
            <Text key={index} size="sm" c="red" className="name">
              {shown(last(task.spot.path))}: {task.problem}
            </Text>
          ))}
          {troubled.length > MAX_NAMED && (
            <Text size="sm" c="red">
              And {troubled.length - MAX_NAMED} more.
            </Text>
          )}
          <Group justify="end" gap="xs">
            {taken.length > 0 && (
              <Button size="xs" onClick={() => retry(taken, true)}>
                Replace {count(taken.length, "file")}
              </Button>
            )}
            {failed.length > 0 && (
              <Button size="xs" onClick={() => retry(failed, false)}>
                Try again
              </Button>
            )}
            <Button size="xs" variant="default" onClick={dismiss}>
              {isBusy ? "Cancel" : "Close"}
            </Button>
          </Group>
        </Stack>
      </Paper>
    </Affix>
  );
}
