import type { ComponentProps, KeyboardEvent, ReactNode } from "react";
import { flushSync } from "react-dom";
import type { Cursor } from "./useCursor";

const ARROWS: Record<string, [number, number]> = {
  ArrowUp: [-1, 0],
  ArrowDown: [1, 0],
  ArrowLeft: [0, -1],
  ArrowRight: [0, 1],
};

/** Where the draft is typed: over its cell, or in the bar above the grid. */
export function CellField({
  cursor,
  done,
  ...rest
}: { cursor: Cursor; done: () => void } & ComponentProps<"textarea">): ReactNode {
  function press(event: KeyboardEvent<HTMLTextAreaElement>): void {
    const { key, shiftKey, altKey, currentTarget: field } = event;
    if (event.nativeEvent.isComposing || !cursor.draft) return;
    if (key === "Enter" && (shiftKey || altKey)) {
      event.preventDefault();
      field.setRangeText("\n", field.selectionStart, field.selectionEnd, "end");
      return cursor.type(field.value);
    }
    const leaves = !cursor.draft.isRevision && !field.value.startsWith("=");
    const step = key === "Enter" ? [1, 0] : key === "Tab" ? [0, shiftKey ? -1 : 1] : leaves ? ARROWS[key] : undefined;
    if (!step && key !== "Escape") return;
    event.preventDefault();
    flushSync(() => (step ? cursor.commit(...step) : cursor.cancel()));
    done();
  }
  return (
    <textarea
      rows={1}
      spellCheck={false}
      autoCapitalize="off"
      data-draft
      onKeyDown={press}
      onChange={(event) => cursor.type(event.target.value)}
      {...rest}
    />
  );
}
