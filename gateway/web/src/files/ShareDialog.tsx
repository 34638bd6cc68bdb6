import { Autocomplete, Checkbox, NativeSelect, Tabs } from "@mantine/core";
import { modals } from "@mantine/modals";
import { type ReactNode, useState } from "react";
import { type Entry, type Share, call } from "../api";
import { type Fields, Form, Secret, show, tell } from "../dialogs";
import { useLoad } from "../Loaded";
import { href } from "../paths";

const LIVES = [
  { value: "1h", label: "An hour" },
  { value: "1d", label: "A day" },
  { value: "7d", label: "A week" },
  { value: "30d", label: "30 days" },
];

function ShareDialog({ entry: { path, name } }: { entry: Entry }): ReactNode {
  const users = useLoad<{ name: string }[]>("/api/users").value ?? [];
  const [link, setLink] = useState<string>();

  async function withUser({ user, write }: Fields): Promise<void> {
    await call("POST", "/api/shares", { path, user: user.trim(), write: !!write });
    modals.closeAll();
    tell(`Shared ${name} with ${user}.`);
  }

  async function byLink({ life }: Fields): Promise<void> {
    const { key } = await call<Share>("POST", "/api/shares", { path, expires_in: life });
    setLink(`${location.origin}/${href({ share: key, path: "/" })}`);
  }

  return (
    <Tabs defaultValue="user">
      <Tabs.List mb="md">
        <Tabs.Tab value="user">With a user</Tabs.Tab>
        <Tabs.Tab value="link">By a link</Tabs.Tab>
      </Tabs.List>
      <Tabs.Panel value="user">
        <Form action="Share" submit={withUser}>
          <Autocomplete
            name="user"
            label="User"
            autoCapitalize="none"
            limit={8}
            data={users.map((user) => user.name)}
          />
          <Checkbox name="write" label="May edit" />
        </Form>
      </Tabs.Panel>
      <Tabs.Panel value="link">
        {link ? (
          <Secret label="Link" value={link} />
        ) : (
          <Form action="Make a link" submit={byLink}>
            <NativeSelect
              name="life"
              label="It lasts"
              description="Anyone who has it can view and download."
              defaultValue="7d"
              data={LIVES}
            />
          </Form>
        )}
      </Tabs.Panel>
    </Tabs>
  );
}

export function shareDialog(entry: Entry): void {
  show(`Share ${entry.name}`, <ShareDialog entry={entry} />);
}
