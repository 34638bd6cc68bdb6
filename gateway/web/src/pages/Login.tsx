import { Center, Group, Paper, PasswordInput, TextInput, Title } from "@mantine/core";
import type { ReactNode } from "react";
import { type Me, call } from "../api";
import { Form } from "../dialogs";
import icon from "../icon.svg";

export function Login({ onDone }: { onDone: (me: Me) => void }): ReactNode {
  return (
    <Center mih="100dvh" p="md" component="main">
      <Paper withBorder p="xl" w={380}>
        <Group mb="lg" gap="sm">
          <img src={icon} alt="" width={36} />
          <Title order={1} size="h2">
            dfs
          </Title>
        </Group>
        <Form
          action="Log in"
          submit={({ name, password }) =>
            call<Me>("POST", "/api/login", { name: name.trim().toLowerCase(), password }).then(onDone)
          }
        >
          <TextInput name="name" label="Name" size="md" autoComplete="username" autoCapitalize="none" autoFocus />
          <PasswordInput name="password" label="Password" size="md" autoComplete="current-password" />
        </Form>
      </Paper>
    </Center>
  );
}
