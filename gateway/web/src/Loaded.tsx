import { Alert, Center, Loader, Text } from "@mantine/core";
import { type ReactNode, useCallback, useEffect, useState } from "react";
import { call } from "./api";
import { reason } from "./format";

export interface Load<T> {
  value?: T;
  error?: string;
  reload: () => void;
}

/** Gets an address, and again so many milliseconds after each answer. */
export function useLoad<T>(address: string, every?: number): Load<T> {
  const [state, setState] = useState<{ address?: string; value?: T; error?: string }>({});
  const [turn, setTurn] = useState(0);
  const reload = useCallback(() => setTurn((turn) => turn + 1), []);
  useEffect(() => {
    let isWanted = true;
    let timer: number | undefined;
    void call<T>("GET", address)
      .then(
        (value) => ({ value }),
        (error) => ({ error: reason(error) }),
      )
      .then((outcome) => {
        if (!isWanted) return;
        setState({ address, ...outcome });
        if (every) timer = setTimeout(reload, every);
      });
    return () => {
      isWanted = false;
      clearTimeout(timer);
    };
  }, [address, every, turn, reload]);
  return { ...(state.address === address && state), reload };
}

export function Loaded<T>({
  load,
  children,
}: {
  load: Omit<Load<T>, "reload">;
  children: (value: T) => ReactNode;
}): ReactNode {
  if (load.error)
    return (
      <Alert color="red" m="md" className="name">
        {load.error}
      </Alert>
    );
  return load.value === undefined ? (
    <Center p="xl">
      <Loader aria-label="Loading" />
    </Center>
  ) : (
    children(load.value)
  );
}

export function Nothing({ children }: { children: ReactNode }): ReactNode {
  return (
    <Text c="dimmed" ta="center" p="xl">
      {children}
    </Text>
  );
}
