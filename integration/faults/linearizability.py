"""Decides whether one object's history could have come from a single copy that takes one operation at a time.

This is Wing and Gong's search, with Lowe's memory of the configurations already tried.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from kit import Failure

# A register or a name holds at most one token; a log holds all that were appended. Each token is written only once.
State = tuple[int, ...]
Kind = Literal["read", "write", "append", "create", "remove", "exists"]

# The end of an operation that failed: it may take effect at any time after its start, or never.
UNKNOWN = math.inf
MAX_CONFIGURATIONS = 2_000_000


@dataclass(frozen=True)
class Operation:
    client: str
    kind: Kind
    value: State
    start: float
    end: float

    def __str__(self) -> str:
        shown = f"{len(self.value)} tokens, ending {self.value[-4:]}" if len(self.value) > 4 else self.value
        return f"{self.start:.4f} to {self.end:.4f}: {self.client} {self.kind} {shown}"

    def after(self, state: State) -> State | None:
        """None if it could not have had its result in that state."""
        match self.kind:
            case "read":
                return state if state == self.value else None
            case "exists":
                return state or None
            case "write":
                return self.value
            case "append":
                return state + self.value
            case "create":
                return None if state else self.value
            case "remove":
                return () if state else None


def without_unseen(history: list[Operation]) -> list[Operation]:
    """Where only reads depend on the state, a failed change that none of them saw may as well never have happened."""
    if any(operation.kind in ("create", "remove", "exists") for operation in history):
        return history
    seen = {token for operation in history if operation.kind == "read" for token in operation.value}
    return [operation for operation in history if operation.end != UNKNOWN or seen.issuperset(operation.value)]


def may_be_next(history: list[Operation], left: int) -> Iterator[int]:
    """Those of the set `left` that began before any of the others had ended."""
    first_end = math.inf
    while left:
        index = (left & -left).bit_length() - 1
        if history[index].start > first_end:
            return
        first_end = min(first_end, history[index].end)
        left &= left - 1
        yield index


def violation(history: list[Operation], initial: State = ()) -> str | None:
    """None if the history is linearizable; otherwise the operations around the furthest that any order gets."""
    history = sorted(without_unseen(history), key=lambda operation: operation.start)
    certain = sum(1 << index for index, operation in enumerate(history) if operation.end != UNKNOWN)
    stack = [((1 << len(history)) - 1, initial)]
    tried = set(stack)
    furthest = 0
    while stack:
        left, state = stack.pop()
        due = left & certain
        if not due:
            return None
        furthest = max(furthest, (due & -due).bit_length() - 1)
        for index in may_be_next(history, left):
            after = history[index].after(state)
            if after is not None and (configuration := (left ^ 1 << index, after)) not in tried:
                tried.add(configuration)
                stack.append(configuration)
        if len(tried) > MAX_CONFIGURATIONS:
            raise Failure(f"a history of {len(history)} operations has too many possible orders to check")
    return "\n".join(
        f"{'>' if index == furthest else ' '} {operation}"
        for index, operation in enumerate(history)
        if abs(index - furthest) <= 8 or (index < furthest and operation.end > history[furthest].start)
    )
