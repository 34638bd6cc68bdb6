import { Anchor, Button } from "@mantine/core";
import type { ReactNode } from "react";
import { type Share, call } from "../api";
import { confirm } from "../dialogs";
import { KindIcon } from "../files/kinds";
import { date } from "../format";
import { Loaded, Nothing, useLoad } from "../Loaded";
import { href, shown } from "../paths";
import { Item, Section } from "../Section";

export function Shares(): ReactNode {
  const load = useLoad<{ given: Share[]; received: Share[] }>("/api/shares");

  function row(share: Share): ReactNode {
    const who =
      share.path === null ? `From ${share.from}` : share.user ? `With ${share.user}` : "With anyone who has the link";
    const end = (): void =>
      confirm("End this share?", `Nobody can then reach ${share.name} through it.`, "End the share", () =>
        call("DELETE", `/api/shares/${share.id}`).then(load.reload),
      );
    return (
      <Item
        key={share.id}
        icon={<KindIcon name={share.name} kind={share.directory ? "directory" : "file"} />}
        title={
          <Anchor href={href(share.path === null ? { share: share.id, path: "/" } : { path: share.path })}>
            {share.path === null ? share.name : shown(share.path)}
          </Anchor>
        }
        detail={`${who}, to ${share.write ? "edit" : "view"}${share.expires ? `, until ${date(share.expires)}` : ""}`}
      >
        <Button size="xs" variant="subtle" color="red" onClick={end}>
          End
        </Button>
      </Item>
    );
  }

  return (
    <Loaded load={load}>
      {({ given, received }) => (
        <>
          <Section title="Shared with me">
            {received.length ? (
              <div role="list">{received.map(row)}</div>
            ) : (
              <Nothing>Nobody has shared anything with you.</Nothing>
            )}
          </Section>
          <Section title="Shared by me">
            {given.length ? (
              <div role="list">{given.map(row)}</div>
            ) : (
              <Nothing>Choose Share in the menu of a file or a folder.</Nothing>
            )}
          </Section>
        </>
      )}
    </Loaded>
  );
}
