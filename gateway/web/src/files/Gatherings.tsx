// Downloads that wait for their servers. The gateway does the waiting, so the page may be closed meanwhile.

import { Button, Group, Paper, Progress, Stack, Text } from "@mantine/core";
import { useWindowEvent } from "@mantine/hooks";
import { type ReactNode, useEffect } from "react";
import { type Entry, call, url } from "../api";
import { attempt, tell } from "../dialogs";
import { reason, size } from "../format";
import { useLoad } from "../Loaded";

const CHANGED = "dfs-gatherings-changed";
const POLL_MS = 1500;

interface Gathering {
  id: string;
  name: string;
  state: "gathering" | "ready" | "failed";
  error: string | null;
  spooled: number;
  at_hand: number | null;
  missing: number | null;
}

function change(method: string, address: string): Promise<boolean> {
  return attempt(() => call(method, address)).finally(() => dispatchEvent(new Event(CHANGED)));
}

export async function gather({ path, name }: Entry, share?: string): Promise<void> {
  if (await change("POST", url("gather", { path, share })))
    tell(`The side bar offers ${name} once it has been gathered.`);
}

function stateOf({ state, error, spooled, missing }: Gathering): string {
  if (state === "gathering")
    return missing ? `Waiting for the servers that have ${size(missing)}` : `Gathered ${size(spooled)} so far`;
  return state === "ready" ? "Ready" : reason(error);
}

function Row(gathering: Gathering): ReactNode {
  const { id, name, state, at_hand: atHand, missing } = gathering;
  return (
    <Stack gap={6} role="group" aria-label={name}>
      <Text size="sm" fw={600} className="name">
        {name}
      </Text>
      {state === "gathering" && (
        <Progress aria-label="Gathered" value={atHand && missing ? (100 * atHand) / (atHand + missing) : 0} />
      )}
      <Group justify="space-between" gap="xs">
        <Text size="sm" c={state === "failed" ? "red" : "dimmed"} role="status" className="name">
          {stateOf(gathering)}
        </Text>
        <Group gap="xs">
          {state === "ready" && (
            <Button size="compact-xs" component="a" download href={`/api/gatherings/${id}`}>
              Download
            </Button>
          )}
          <Button size="compact-xs" variant="default" onClick={() => change("DELETE", `/api/gatherings/${id}`)}>
            {state === "gathering" ? "Cancel" : "Remove"}
          </Button>
        </Group>
      </Group>
    </Stack>
  );
}

export function Gatherings(): ReactNode {
  const { value: all, error, reload } = useLoad<Gathering[]>("/api/gatherings?background=true");
  useWindowEvent(CHANGED, reload);
  useEffect(() => {
    const isUnsettled = error || all?.some(({ state }) => state === "gathering");
    const timer = isUnsettled ? setInterval(reload, POLL_MS) : undefined;
    return () => clearInterval(timer);
  }, [all, error, reload]);
  if (!all?.length) return null;
  return (
    <Paper
      role="region"
      aria-label="Waiting downloads"
      withBorder
      m="xs"
      p="sm"
      mah="40vh"
      style={{ overflowY: "auto" }}
    >
      <Stack>
        {all.map((gathering) => (
          <Row key={gathering.id} {...gathering} />
        ))}
      </Stack>
    </Paper>
  );
}
