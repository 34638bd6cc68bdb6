import { ActionIcon, Avatar, Badge, Button, Drawer, Group, Menu, Text, Tooltip } from "@mantine/core";
import { ArrowLeft, Ellipsis, History as HistoryIcon } from "lucide-react";
import { type ReactNode, useState } from "react";
import { url } from "../api";
import { href, parent } from "../paths";
import type { Connection } from "./connection";
import { History } from "./History";
import { colorOf, describePerson, placeOf } from "./looks";
import { chooseDialect, dialectOf } from "./Notices";

const SHOWN_PEOPLE = 3;

function status({ isLive, unsavedCount, mayEdit, failure }: Connection): [string, string] {
  if (failure || (unsavedCount && !mayEdit)) return ["Not saved", "red"];
  if (!isLive) return [unsavedCount ? "Offline, not saved" : "Offline", "orange"];
  return mayEdit ? [unsavedCount ? "Saving…" : "Saved", "gray"] : ["View only", "gray"];
}

function People({ connection: { sheet, others }, goTo }: Props): ReactNode {
  if (!others.length) return null;
  return (
    <Menu position="bottom-end">
      <Menu.Target>
        <Avatar.Group
          spacing={4}
          component="button"
          className="sheet-people"
          aria-label={`Also here: ${others.length}`}
        >
          {others.slice(0, SHOWN_PEOPLE).map((person) => (
            <Tooltip key={person.id} label={describePerson(sheet, person)}>
              <Avatar size={30} variant="filled" color={colorOf(person)} name={person.name} />
            </Tooltip>
          ))}
          {others.length > SHOWN_PEOPLE && <Avatar size={30}>+{others.length - SHOWN_PEOPLE}</Avatar>}
        </Avatar.Group>
      </Menu.Target>
      <Menu.Dropdown mah="60dvh" style={{ overflowY: "auto" }}>
        {others.map((person) => (
          <Menu.Item key={person.id} onClick={() => goTo(...(placeOf(sheet, person) ?? [0, 0]))}>
            {describePerson(sheet, person)}
          </Menu.Item>
        ))}
      </Menu.Dropdown>
    </Menu>
  );
}

interface Props {
  connection: Connection;
  goTo: (row: number, column: number) => void;
}

export function Header({ name, connection, goTo }: Props & { name: string }): ReactNode {
  const [showsHistory, setShowsHistory] = useState(false);
  const [[state, color], { spot }, { delimiter, encoding }] = [
    status(connection),
    connection,
    dialectOf(connection.sheet),
  ];
  const plain = { variant: "subtle", color: "gray", size: 32 };
  return (
    <Group px="xs" py={8} gap={6} wrap="nowrap">
      {spot.path !== "/" && (
        <ActionIcon
          component="a"
          href={href({ ...spot, path: parent(spot.path) })}
          aria-label="Back to the folder"
          {...plain}
        >
          <ArrowLeft size={18} />
        </ActionIcon>
      )}
      <Text component="h2" fw={600} truncate title={name}>
        {name}
      </Text>
      <Badge role="status" variant="light" color={color} tt="none" fw={500} flex="none" mr="auto">
        {state}
      </Badge>
      <People connection={connection} goTo={goTo} />
      <Button
        variant="default"
        size="compact-md"
        h={32}
        flex="none"
        aria-label="History"
        onClick={() => setShowsHistory(true)}
      >
        <HistoryIcon size={16} />
        <Text size="sm" ml={6} visibleFrom="sm">
          History
        </Text>
      </Button>
      <Menu position="bottom-end">
        <Menu.Target>
          <ActionIcon aria-label="More" {...plain}>
            <Ellipsis size={18} />
          </ActionIcon>
        </Menu.Target>
        <Menu.Dropdown>
          <Menu.Item component="a" download href={url("sheet-export", spot)}>
            Export for a spreadsheet program
          </Menu.Item>
          <Menu.Item component="a" download href={url("files", spot)}>
            Download the file as it is
          </Menu.Item>
          <Menu.Divider />
          <Menu.Item disabled={!connection.mayEdit} onClick={() => chooseDialect(connection)}>
            Read as {delimiter}, {encoding}…
          </Menu.Item>
        </Menu.Dropdown>
      </Menu>
      <Drawer
        opened={showsHistory}
        onClose={() => setShowsHistory(false)}
        position="right"
        title="History"
        closeButtonProps={{ "aria-label": "Close" }}
        overlayProps={{ backgroundOpacity: 0.1 }}
      >
        <History connection={connection} done={() => setShowsHistory(false)} />
      </Drawer>
    </Group>
  );
}
