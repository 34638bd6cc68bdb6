// All that the rest of the app knows of sheets. The grid and its libraries are loaded with the first one.

import { Button, Text, TextInput } from "@mantine/core";
import { Table } from "lucide-react";
import { type ComponentProps, type ReactNode, useEffect, useState } from "react";
import { type Entry, HEADERS, type Spot, refusal, url } from "../api";
import { ask } from "../dialogs";
import { checked } from "../files/actions";
import { type Load, Loaded } from "../Loaded";
import { href, join } from "../paths";
import { askEarly } from "./opening";
import type Page from "./SheetPage";

const ENDING = /\.[ct]sv$/i;

export function isSheet({ kind, name }: Entry): boolean {
  return kind === "file" && ENDING.test(name);
}

export function SheetPage(props: ComponentProps<typeof Page>): ReactNode {
  const [load, setLoad] = useState<Omit<Load<typeof Page>, "reload">>({});
  const { path, share } = props.spot;
  useEffect(() => {
    askEarly({ path, share });
    import("./SheetPage").then(
      (module) => setLoad({ value: module.default }),
      () => setLoad({ error: "The grid could not be loaded: reload the page." }),
    );
  }, [path, share]);
  return <Loaded load={load}>{(Loaded) => <Loaded {...props} />}</Loaded>;
}

async function create({ path, share }: Spot, name: string): Promise<void> {
  const spot = { share, path: join(path, checked(name) + (ENDING.test(name) ? "" : ".csv")) };
  const headers = { ...HEADERS, "If-None-Match": "*" };
  const response = await fetch(url("files", spot), { method: "PUT", headers }).catch(() => {
    throw refusal(0, "");
  });
  if (!response.ok) throw refusal(response.status, await response.text());
  location.assign(href(spot));
}

export function NewSheet({ spot }: { spot: Spot }): ReactNode {
  const field = <TextInput name="name" label="Name" autoComplete="off" data-autofocus />;
  const start = (): void => ask("New sheet", "Make it", field, ({ name }) => create(spot, name));
  return (
    <Button variant="default" px="sm" flex="none" aria-label="New sheet" onClick={start}>
      <Table size={16} />
      <Text inherit ml={8} visibleFrom="sm">
        New sheet
      </Text>
    </Button>
  );
}
