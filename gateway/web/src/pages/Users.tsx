import { Button, PasswordInput, Text, TextInput } from "@mantine/core";
import type { ReactNode } from "react";
import { call } from "../api";
import { ask, confirm } from "../dialogs";
import { size } from "../format";
import { Loaded, useLoad } from "../Loaded";
import { Item, Section } from "../Section";

interface User {
  name: string;
  uid: number;
  groups: number[];
  used_bytes: number;
  max_bytes: number | null;
}

function gids(text: string): number[] {
  const words = text.split(/[\s,]+/).filter(Boolean);
  if (!words.every((word) => /^\d{1,10}$/.test(word))) throw new Error("groups are numbers, such as 500, 501");
  return words.map(Number);
}

export function Users(): ReactNode {
  const load = useLoad<User[]>("/api/users");

  function add(): void {
    const fields = (
      <>
        <TextInput name="name" label="Name" autoComplete="off" autoCapitalize="none" data-autofocus />
        <PasswordInput name="password" label="Password" autoComplete="new-password" />
        <TextInput name="groups" label="Groups" description="Numbers; may be empty." />
      </>
    );
    ask("Add a user", "Add", fields, async ({ name, password, groups }) =>
      call("POST", "/api/users", { name, password, groups: gids(groups) }).then(load.reload),
    );
  }

  function edit(user: User): void {
    const [oldGroups, oldQuota] = [
      user.groups.slice(1).join(", "),
      user.max_bytes === null ? "none" : size(user.max_bytes),
    ];
    const fields = (
      <>
        <TextInput
          name="quota"
          label="Quota"
          description="Such as 10 GiB, or none."
          defaultValue={oldQuota}
          data-autofocus
        />
        <TextInput
          name="groups"
          label="Groups"
          description="A change ends the user's logins."
          defaultValue={oldGroups}
        />
        <PasswordInput
          name="password"
          label="New password"
          description="Empty keeps the old one."
          autoComplete="new-password"
        />
      </>
    );
    ask(`Change ${user.name}`, "Save", fields, async ({ quota, groups, password }) => {
      const change = {
        ...(quota !== oldQuota && { quota }),
        ...(groups !== oldGroups && { groups: gids(groups) }),
        ...(password && { password }),
      };
      await call("PATCH", `/api/users/${user.name}`, change).then(load.reload);
    });
  }

  function remove({ name }: User): void {
    confirm(
      `Remove ${name}?`,
      "This ends the account with its logins and shares. Its files stay.",
      "Remove the user",
      () => call("DELETE", `/api/users/${name}`).then(load.reload),
    );
  }

  return (
    <Section
      title="Users"
      action={
        <Button variant="default" onClick={add}>
          Add a user
        </Button>
      }
    >
      <Loaded load={load}>
        {(users) => (
          <div role="list">
            {users.map((user) => (
              <Item
                key={user.name}
                title={user.name}
                detail={`uid ${user.uid} · ${size(user.used_bytes)}${user.max_bytes === null ? "" : ` of ${size(user.max_bytes)}`} used`}
              >
                <Button size="xs" variant="light" onClick={() => edit(user)}>
                  Change
                </Button>
                <Button size="xs" variant="subtle" color="red" onClick={() => remove(user)}>
                  Remove
                </Button>
              </Item>
            ))}
            {!users.length && <Text c="dimmed">There are none yet. Each gets a private home.</Text>}
          </div>
        )}
      </Loaded>
    </Section>
  );
}
