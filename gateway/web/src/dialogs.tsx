import { Alert, Button, CopyButton, Group, Stack, Text, TextInput } from "@mantine/core";
import { modals } from "@mantine/modals";
import { notifications } from "@mantine/notifications";
import { type FormEvent, type ReactNode, useState } from "react";
import { reason } from "./format";

export function tell(message: ReactNode): void {
  notifications.show({ message, autoClose: 6000, className: "name" });
}

/** Reports a failure, and returns whether there was none. */
export async function attempt(work: () => Promise<unknown>): Promise<boolean> {
  try {
    await work();
    return true;
  } catch (error) {
    notifications.show({ color: "red", message: reason(error), autoClose: 12000, className: "name" });
    return false;
  }
}

export type Fields = Record<string, string>;

/** It shows a refusal beside its fields, which keep what was typed. */
export function Form({
  action,
  submit,
  color,
  children,
}: {
  action: string;
  submit: (fields: Fields) => Promise<unknown>;
  color?: string;
  children: ReactNode;
}): ReactNode {
  const [isBusy, setBusy] = useState(false);
  const [error, setError] = useState<string>();
  function send(event: FormEvent<HTMLFormElement>): void {
    event.preventDefault();
    setBusy(true);
    setError(undefined);
    submit(Object.fromEntries(new FormData(event.currentTarget)) as Fields)
      .catch((error) => setError(reason(error)))
      .finally(() => setBusy(false));
  }
  return (
    <form onSubmit={send}>
      <Stack>
        {children}
        {error && (
          <Alert color="red" className="name">
            {error}
          </Alert>
        )}
        <Button type="submit" color={color} loading={isBusy}>
          {action}
        </Button>
      </Stack>
    </form>
  );
}

export function show(title: string, children: ReactNode): string {
  return modals.open({ title, children, closeButtonProps: { "aria-label": "Close" }, classNames: { title: "name" } });
}

export function ask(
  title: string,
  action: string,
  fields: ReactNode,
  submit: (fields: Fields) => Promise<unknown>,
  color?: string,
): void {
  const id = show(
    title,
    <Form action={action} color={color} submit={(typed) => submit(typed).then(() => modals.close(id))}>
      {fields}
    </Form>,
  );
}

export function confirm(title: string, text: string, action: string, work: () => Promise<unknown>): void {
  ask(title, action, <Text className="name">{text}</Text>, work, "red");
}

/** For what cannot be shown again. */
export function Secret({ label, value }: { label: string; value: string }): ReactNode {
  return (
    <Group align="end" wrap="nowrap">
      <TextInput
        flex={1}
        label={label}
        description="Copy it now: it is not shown again."
        value={value}
        readOnly
        onFocus={(event) => event.target.select()}
      />
      <CopyButton value={value}>
        {({ copied, copy }) => <Button onClick={copy}>{copied ? "Copied" : "Copy"}</Button>}
      </CopyButton>
    </Group>
  );
}
