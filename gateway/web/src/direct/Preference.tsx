import { Switch } from "@mantine/core";
import type { ReactNode } from "react";
import { Section } from "../Section";
import { isWanted, setWanted } from "./porters";

export function Preference(): ReactNode {
  return (
    <Section title="This browser">
      <Switch
        label="Transfer large files directly"
        description="It spares the gateway. An upload then also sends the parity, so turn it off on a slow line."
        defaultChecked={isWanted()}
        onChange={(event) => setWanted(event.currentTarget.checked)}
      />
    </Section>
  );
}
