import { Box, Group, Text, Title } from "@mantine/core";
import type { ReactNode } from "react";

export function Section({
  title,
  action,
  children,
}: {
  title: string;
  action?: ReactNode;
  children: ReactNode;
}): ReactNode {
  return (
    <Box component="section" p="md" maw={1100}>
      <Group justify="space-between" mb="sm" mih={36}>
        <Title order={2} size="h4">
          {title}
        </Title>
        {action}
      </Group>
      {children}
    </Box>
  );
}

/** A row of a short list. Unlike a table's, it fits a phone. */
export function Item({
  title,
  detail,
  icon,
  children,
}: {
  title: ReactNode;
  detail: string;
  icon?: ReactNode;
  children?: ReactNode;
}): ReactNode {
  return (
    <Group role="listitem" py="xs" gap="sm" style={{ borderTop: "1px solid var(--mantine-color-default-border)" }}>
      {icon}
      <Box flex="1 1 160px" miw={0}>
        <Text className="name">{title}</Text>
        <Text size="sm" c="dimmed" className="name">
          {detail}
        </Text>
      </Box>
      <Group gap="xs" wrap="nowrap">
        {children}
      </Group>
    </Group>
  );
}
