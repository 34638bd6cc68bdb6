"""The checkers must reject what is wrong, or a passing run means nothing."""

import random
import unittest
from functools import reduce
from itertools import combinations, islice, permutations

from edits import Edit, Files, Rename, Write, edits, surviving_prefix
from kit import PAGE, Failure
from linearizability import UNKNOWN, Kind, Operation, State, violation
from subjects import Log, Register

Row = tuple[Kind, State, float, float]


def accepts(*rows: Row) -> bool:
    return violation([Operation("a", *row) for row in rows]) is None


def some_order_works(history: list[Operation]) -> bool:
    """The definition, tried on every order of every choice of the failed operations."""

    def works(order: tuple[Operation, ...]) -> bool:
        state: State | None = ()
        for operation in order:
            state = None if state is None else operation.after(state)
        return state is not None and not any(later.end < earlier.start for earlier, later in combinations(order, 2))

    certain = [operation for operation in history if operation.end != UNKNOWN]
    failed = [operation for operation in history if operation.end == UNKNOWN]
    choices = (chosen for size in range(len(failed) + 1) for chosen in combinations(failed, size))
    return any(works(order) for chosen in choices for order in permutations([*certain, *chosen]))


class Linearizability(unittest.TestCase):
    def test_a_read_during_a_write_sees_either_value(self) -> None:
        for seen in (1, 2):
            self.assertTrue(accepts(("write", (1,), 0, 1), ("write", (2,), 2, 5), ("read", (seen,), 3, 4)))

    def test_a_stale_read_is_rejected(self) -> None:
        self.assertFalse(accepts(("write", (1,), 0, 1), ("write", (2,), 2, 3), ("read", (1,), 4, 5)))

    def test_a_value_that_goes_back_is_rejected(self) -> None:
        self.assertFalse(accepts(("write", (1,), 0, 9), ("read", (1,), 1, 2), ("read", (), 3, 4)))

    def test_a_failed_write_takes_effect_late_or_never(self) -> None:
        for seen in (1, 2):
            self.assertTrue(accepts(("write", (1,), 0, UNKNOWN), ("write", (2,), 1, 2), ("read", (seen,), 3, 4)))

    def test_a_failed_write_takes_effect_neither_early_nor_twice(self) -> None:
        failed: Row = ("write", (1,), 2, UNKNOWN)
        self.assertFalse(accepts(("read", (1,), 0, 1), failed))
        self.assertFalse(accepts(failed, ("read", (1,), 3, 4), ("write", (2,), 5, 6), ("read", (1,), 7, 8)))

    def test_lost_doubled_and_reordered_appends_are_rejected(self) -> None:
        for seen in ((1, 2), (1,), (2,), (1, 2, 2), (2, 1), (1, 2, 3)):
            verdict = accepts(("append", (1,), 0, 1), ("append", (2,), 2, 3), ("read", seen, 4, 5))
            self.assertEqual(verdict, seen == (1, 2))

    def test_a_name_is_created_twice_only_if_it_may_have_been_removed(self) -> None:
        self.assertFalse(accepts(("create", (1,), 0, 3), ("create", (2,), 1, 2)))
        self.assertTrue(accepts(("create", (1,), 0, 3), ("create", (2,), 1, 2), ("remove", (), 0, UNKNOWN)))

    def test_the_search_agrees_with_trying_every_order(self) -> None:
        chance = random.Random(0)
        families: list[list[Kind]] = [["read", "write"], ["read", "append"], ["read", "write", "create", "remove"]]
        families.append(["exists", "create", "remove"])
        verdicts = []
        for _ in range(1500):
            kinds, history = chance.choice(families), []
            for token in range(5):
                kind, start = chance.choice(kinds), chance.randrange(8)
                fails = kind not in ("read", "exists") and chance.random() < 0.3
                value = tuple(chance.sample(range(5), chance.randrange(3))) if kind == "read" else (token,)
                history.append(Operation("a", kind, value, start, UNKNOWN if fails else start + chance.randrange(5)))
            verdicts.append(some_order_works(history))
            self.assertEqual(violation(history) is None, verdicts[-1], history)
        self.assertGreater(min(verdicts.count(True), verdicts.count(False)), 200)


class Contents(unittest.TestCase):
    def test_zeros_and_torn_or_misplaced_pages_are_rejected(self) -> None:
        register = Register(2 * PAGE, tick_seconds=1)
        old, new = register.encode(1), register.encode(2)
        self.assertEqual(register.decode(old[:PAGE] + new[PAGE:]), [(1,), (2,)])
        for data in (bytes(2 * PAGE), old[:96] + new[96:], old[PAGE:] + old[:PAGE], old[:PAGE]):
            self.assertRaises(Failure, register.decode, data)
        self.assertRaises(Failure, Log().decode, bytes(16))


class Prefixes(unittest.TestCase):
    sequence = list(islice(edits(random.Random(0)), 41))

    @staticmethod
    def state(sequence: list[Edit]) -> Files:
        return reduce(lambda files, edit: edit.apply(files), sequence, Files())

    def test_a_prefix_must_have_all_that_was_acknowledged_and_nothing_not_begun(self) -> None:
        states = [self.state(self.sequence[:length]) for length in range(40)]
        for state in states:
            self.assertEqual(surviving_prefix(self.sequence, state, 10, 30) is not None, state in states[10:31])

    def test_a_file_may_be_short_only_until_it_is_renamed(self) -> None:
        sequence: list[Edit] = [Write("new", 0, b"data"), Rename("new", "file"), Write("log", 0, b"1")]
        self.assertEqual(surviving_prefix(sequence, {"new": b"da"}, 0, 2), 0)
        for found in ({"file": b"da"}, {"new": b"\0\0"}, {"new": b"data", "log": b"1"}):
            self.assertIsNone(surviving_prefix(sequence, found, 0, 2))
