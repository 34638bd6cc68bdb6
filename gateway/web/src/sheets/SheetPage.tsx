import "@glideapps/glide-data-grid/dist/index.css";
import "./sheets.css";
import { Alert, Anchor, Button, Center, Group, Loader, Paper, Stack, Table, Text, Title } from "@mantine/core";
import { type ReactNode, useEffect, useMemo } from "react";
import { type Spot, url } from "../api";
import { reason } from "../format";
import { href, parent } from "../paths";
import { Connection, type Question } from "./connection";
import { Editor } from "./Editor";
import { Stranded } from "./Notices";
import { useSignal } from "./useSignal";

function Options({
  question: { about, options },
  connection,
}: {
  question: Question;
  connection: Connection;
}): ReactNode {
  return (
    <>
      <Text>This file’s {about} is not clear. Which of these looks right?</Text>
      {options.map(({ name, sample }) => (
        <Paper key={name} withBorder p="sm">
          <Table.ScrollContainer minWidth={0} type="native" mb="sm">
            <Table withColumnBorders withTableBorder>
              <Table.Tbody>
                {sample.map((row, index) => (
                  <Table.Tr key={index}>
                    {row.map((text, index) => (
                      <Table.Td key={index}>{text}</Table.Td>
                    ))}
                  </Table.Tr>
                ))}
              </Table.Tbody>
            </Table>
          </Table.ScrollContainer>
          <Button variant="light" onClick={() => connection.answer(about, name)}>
            Read as {name}
          </Button>
        </Paper>
      ))}
    </>
  );
}

export default function SheetPage({ name, spot: { path, share } }: { name: string; spot: Spot }): ReactNode {
  const connection = useMemo(() => Connection.to({ path, share }), [path, share]);
  const { refused, spot } = connection;
  useSignal(connection.changed);
  useEffect(() => connection.hold(), [connection]);
  useEffect(() => {
    document.title = `${name} · dfs`;
    return () => void (document.title = "dfs");
  }, [name]);
  if (connection.me && !refused) return <Editor key={connection.sheet.doc.guid} name={name} connection={connection} />;
  if (!refused && !connection.failure)
    return (
      <Center p="xl">
        <Loader aria-label="Loading" />
      </Center>
    );
  return (
    <Stack p="md" maw={720}>
      <Title order={2} size="h4" className="name">
        {name}
      </Title>
      {refused?.question ? (
        <Options question={refused.question} connection={connection} />
      ) : (
        refused && (
          <Alert color="red" title="This cannot be opened as a sheet" className="name">
            {reason(refused.message)}.
          </Alert>
        )
      )}
      <Stranded connection={connection} />
      <Group>
        {[409, 413, 422].includes(refused?.status ?? 0) && (
          <Button component="a" download href={url("files", spot)} variant={refused?.question ? "default" : "filled"}>
            Download
          </Button>
        )}
        {path !== "/" && <Anchor href={href({ share, path: parent(path) })}>Back to the folder</Anchor>}
      </Group>
    </Stack>
  );
}
