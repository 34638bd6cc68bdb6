import { Button, Code, NativeSelect, PasswordInput, Text, TextInput } from "@mantine/core";
import type { ReactNode } from "react";
import { type Me, call } from "../api";
import { Secret, ask, confirm, show, tell } from "../dialogs";
import { Preference } from "../direct/Preference";
import { date } from "../format";
import { Loaded, useLoad } from "../Loaded";
import { Item, Section } from "../Section";

interface Token {
  id: string;
  name: string;
  created: number;
  expires: number | null;
}

const LIVES = [
  { value: "90d", label: "90 days" },
  { value: "365d", label: "A year" },
  { value: "", label: "Until it is ended" },
];

export function Account({ me }: { me: Me }): ReactNode {
  const tokens = useLoad<Token[]>("/api/tokens");

  function changePassword(): void {
    const fields = (
      <>
        <PasswordInput name="old" label="Old password" autoComplete="current-password" data-autofocus />
        <PasswordInput name="typed" label="New password" autoComplete="new-password" />
        <PasswordInput name="again" label="Once more" autoComplete="new-password" />
      </>
    );
    ask("Change your password", "Change it", fields, async ({ old, typed, again }) => {
      if (typed !== again) throw new Error("the two new passwords differ");
      await call("POST", "/api/password", { old, new: typed });
      tell("Your password has changed.");
      tokens.reload();
    });
  }

  function addToken(): void {
    const fields = (
      <>
        <TextInput name="name" label="What is it for?" data-autofocus />
        <NativeSelect name="life" label="It lasts" data={LIVES} />
      </>
    );
    ask("New token", "Make it", fields, async ({ name, life }) => {
      const { token } = await call<{ token: string }>("POST", "/api/tokens", { name, expires_in: life || undefined });
      tokens.reload();
      show("New token", <Secret label="Token" value={token} />);
    });
  }

  return (
    <>
      <Section
        title="Password"
        action={
          me.name !== "root" && (
            <Button variant="default" onClick={changePassword}>
              Change password
            </Button>
          )
        }
      >
        <Text>
          {me.name === "root"
            ? "It is the file root-password in the gateway's folder."
            : "Changing it ends your other logins, your tokens and your mounts."}
        </Text>
      </Section>
      <Section title="On a Mac, Windows or a phone">
        <Text className="name">
          Connect to{" "}
          <Code>
            {location.origin}/dav{me.home}
          </Code>{" "}
          as a WebDAV server, as {me.name}, with your password or a token.
        </Text>
      </Section>
      <Section
        title="Tokens"
        action={
          <Button variant="default" onClick={addToken}>
            New token
          </Button>
        }
      >
        <Text mb="sm">
          A script sends one as <Code>Authorization: Bearer TOKEN</Code>, and then acts as you.
        </Text>
        <Loaded load={tokens}>
          {(all) => (
            <div role="list">
              {all.map(({ id, name, created, expires }) => (
                <Item
                  key={id}
                  title={name}
                  detail={`Made ${date(created)}${expires ? `, lasts until ${date(expires)}` : ""}`}
                >
                  <Button
                    size="xs"
                    variant="subtle"
                    color="red"
                    onClick={() =>
                      confirm("End this token?", `Whatever uses ${name} is then shut out.`, "End the token", () =>
                        call("DELETE", `/api/tokens/${id}`).then(tokens.reload),
                      )
                    }
                  >
                    End
                  </Button>
                </Item>
              ))}
            </div>
          )}
        </Loaded>
      </Section>
      <Preference />
    </>
  );
}
