import { Group, Paper, SimpleGrid, Text } from "@mantine/core";
import { type ReactNode, useEffect, useRef, useState } from "react";
import { size } from "../format";
import type { Disk } from "./Cluster";

const POINTS = 90;
const LEAST_SCALE = 1 << 20;

type Counter = "read_bytes" | "written_bytes";
type Reading = Record<Counter, number> & { at: number };

function Graph({ label, color, rates }: { label: string; color: string; rates: number[] }): ReactNode {
  const scale = Math.max(LEAST_SCALE, ...rates);
  const line = [...Array<number>(POINTS - rates.length).fill(NaN), ...rates].flatMap((rate, x) =>
    isNaN(rate) ? [] : [`${x},${100 - (98 * rate) / scale - 1}`],
  );
  return (
    <Paper withBorder p="sm">
      <Group justify="space-between">
        <Text size="sm" fw={600}>
          {label}: {size(Math.round(rates.at(-1) ?? 0))}/s
        </Text>
        <Text size="xs" c="dimmed">
          3 minutes, up to {size(scale)}/s
        </Text>
      </Group>
      <svg
        role="img"
        aria-label={`${label} per second`}
        viewBox={`0 0 ${POINTS - 1} 100`}
        preserveAspectRatio="none"
        width="100%"
        height={80}
      >
        <polygon
          points={`${POINTS - rates.length},100 ${line.join(" ")} ${POINTS - 1},100`}
          fill={`var(--mantine-color-${color}-light)`}
        />
        <polyline
          points={line.join(" ")}
          fill="none"
          stroke={`var(--mantine-color-${color}-filled)`}
          strokeWidth={2}
          vectorEffect="non-scaling-stroke"
        />
      </svg>
    </Paper>
  );
}

/** From the disks' counters, each as of its last heartbeat. It begins when the page is opened. */
export function Throughput({ disks }: { disks: Disk[] }): ReactNode {
  const before = useRef(new Map<number, Reading>());
  const [rates, setRates] = useState<Record<Counter, number>[]>([]);
  useEffect(() => {
    const sum = { read_bytes: 0, written_bytes: 0 };
    for (const disk of disks.filter((disk) => disk.up && disk.silent_ms !== null)) {
      const [old, now] = [before.current.get(disk.id), { ...disk, at: performance.now() - (disk.silent_ms ?? 0) }];
      before.current.set(disk.id, now);
      for (const counter of ["read_bytes", "written_bytes"] as const) {
        if (old && now.at > old.at)
          sum[counter] += (1000 * Math.max(0, now[counter] - old[counter])) / (now.at - old.at);
      }
    }
    setRates((rates) => [...rates, sum].slice(-POINTS));
  }, [disks]);
  return (
    <SimpleGrid cols={{ base: 1, sm: 2 }}>
      <Graph label="Read" color="blue" rates={rates.map((rate) => rate.read_bytes)} />
      <Graph label="Written" color="teal" rates={rates.map((rate) => rate.written_bytes)} />
    </SimpleGrid>
  );
}
