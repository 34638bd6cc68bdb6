import { Alert, Badge, Group, Paper, Progress, SimpleGrid, Stack, Text } from "@mantine/core";
import type { ReactNode } from "react";
import type { Me } from "../api";
import { count, size } from "../format";
import { Loaded, useLoad } from "../Loaded";
import { Item, Section } from "../Section";
import { Throughput } from "./Throughput";
import { Users } from "./Users";

export interface Disk {
  id: number;
  name: string;
  host: string;
  up: boolean;
  replaced: boolean;
  draining: boolean;
  failing: boolean;
  free_bytes: number | null;
  total_bytes: number | null;
  shard_bytes: number;
  read_bytes: number;
  written_bytes: number;
  silent_ms: number | null;
}

interface Status {
  health: keyof typeof HEALTH;
  leader: string | null;
  notes: string[];
  used_bytes: number;
  free_bytes: number;
  blocks: Disk[];
  metas: { name: string; host: string; up: boolean }[];
  lost_files: { inode: number; path: string }[];
}

interface Job {
  name: string;
  state: string;
  unit: string;
  done: number;
  left: number;
  seconds_left: number | null;
  detail: string;
}

const HEALTH = {
  ok: ["green", "Everything is working"],
  degraded: ["yellow", "Everything works, with less redundancy than usual"],
  unavailable: ["red", "Some files cannot be read or written"],
};
const POLL_MS = 2000;

function DiskFill({ disk }: { disk: Disk }): ReactNode {
  const trouble = !disk.up ? "Down" : disk.failing ? "Failing" : disk.draining && "Draining";
  const fill = disk.total_bytes ? 100 * (1 - (disk.free_bytes ?? 0) / disk.total_bytes) : 0;
  return (
    <div>
      <Group justify="space-between" gap="xs">
        <Text size="sm" className="name">
          {disk.name}{" "}
          {trouble && (
            <Badge component="span" size="sm" color={trouble === "Draining" ? "yellow" : "red"}>
              {trouble}
            </Badge>
          )}
        </Text>
        <Text size="xs" c="dimmed">
          holds {size(disk.shard_bytes)}
          {disk.free_bytes !== null && `, ${size(disk.free_bytes)} free`}
        </Text>
      </Group>
      <Progress
        aria-label={`Fill of ${disk.name}`}
        value={fill}
        color={!disk.up ? "gray" : fill > 90 ? "red" : undefined}
      />
    </div>
  );
}

function Hosts({ status: { metas, blocks, leader } }: { status: Status }): ReactNode {
  const disks = blocks.filter((disk) => !disk.replaced);
  const hosts = [...new Set([...metas, ...disks].map((server) => server.host))].sort();
  return (
    <SimpleGrid cols={{ base: 1, md: Math.min(2, hosts.length) }}>
      {hosts.map((host) => (
        <Paper key={host} withBorder p="md">
          <Stack gap="sm">
            <Text fw={600} className="name">
              {host || "Not heard from"}
            </Text>
            {metas
              .filter((meta) => meta.host === host)
              .map(({ name, up }) => (
                <Text key={name} size="sm" className="name">
                  {name} keeps the names{" "}
                  <Badge component="span" size="sm" variant="light" color={up ? "green" : "red"}>
                    {!up ? "Down" : name === leader ? "Leader" : "Up"}
                  </Badge>
                </Text>
              ))}
            {disks
              .filter((disk) => disk.host === host)
              .sort((one, other) => one.name.localeCompare(other.name, undefined, { numeric: true }))
              .map((disk) => (
                <DiskFill key={disk.id} disk={disk} />
              ))}
          </Stack>
        </Paper>
      ))}
    </SimpleGrid>
  );
}

function Jobs({ jobs }: { jobs: Job[] }): ReactNode {
  const busy = jobs.filter((job) => job.state !== "idle");
  if (!busy.length) return <Text c="dimmed">Nothing needs repairing or tidying.</Text>;
  return (
    <div role="list">
      {busy.map(({ name, state, unit, done, left, seconds_left, detail }) => {
        const amount = unit === "bytes" ? size(left) : `${left.toLocaleString()} ${unit}`;
        const time = seconds_left === null ? "" : `, about ${count(Math.ceil(seconds_left / 60), "minute")}`;
        return (
          <Item
            key={name}
            title={`${name[0].toUpperCase()}${name.slice(1)} is ${state}`}
            detail={`${amount} left${time}${detail && `: ${detail}`}`}
          >
            <Progress
              w={160}
              aria-label={`Progress of ${name}`}
              value={(100 * done) / (done + left || 1)}
              animated={state === "running"}
            />
          </Item>
        );
      })}
    </div>
  );
}

export function Cluster({ me }: { me: Me }): ReactNode {
  const load = useLoad<{ status: Status; jobs: Job[] }>("/api/cluster?background=true", POLL_MS);
  return (
    <>
      <Loaded load={load}>
        {({ status, jobs }) => (
          <>
            <Section title="Health">
              <Alert color={HEALTH[status.health][0]} title={HEALTH[status.health][1]}>
                {status.notes.map((note) => (
                  <Text key={note} size="sm" className="name">
                    {note}
                  </Text>
                ))}
                {status.lost_files.map(({ inode, path }) => (
                  <Text key={inode} size="sm" className="name">
                    Unreadable: {path}
                  </Text>
                ))}
                <Text size="sm">
                  Files take {size(status.used_bytes)}, and {size(status.free_bytes)} more would fit.
                </Text>
              </Alert>
            </Section>
            <Section title="Throughput of the disks">
              <Throughput disks={status.blocks} />
            </Section>
            <Section title="Hosts and disks">
              <Hosts status={status} />
            </Section>
            <Section title="Background work">
              <Jobs jobs={jobs} />
            </Section>
          </>
        )}
      </Loaded>
      {me.admin && <Users />}
    </>
  );
}
