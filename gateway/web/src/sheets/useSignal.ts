import { useEffect, useState } from "react";
import type { Signal } from "./model";

/** Renders again when the signal is raised. Many edits in one task, as when catching up, cause one render. */
export function useSignal(signal: Signal): void {
  const [, setVersion] = useState(signal.version);
  useEffect(() => {
    const update = (): void => setVersion(signal.version);
    update();
    return signal.subscribe(update);
  }, [signal]);
}
