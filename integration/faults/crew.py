"""Workers that use the mounts. Each is a process, so that no other process inherits its descriptors or its waits."""

import multiprocessing
import pickle
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.process import BaseProcess
from typing import Generic, TypeVar

from kit import Trial, eventually, require

CONTEXT = multiprocessing.get_context("fork")
Result = TypeVar("Result")


class Shift:
    """What a worker and the suite tell each other."""

    def __init__(self) -> None:
        self._over = CONTEXT.RawValue("b")
        self._latest = CONTEXT.RawValue("d")

    def goes_on(self) -> bool:
        return not self._over.value

    def end(self) -> None:
        self._over.value = True

    def completed(self, began: float) -> None:
        self._latest.value = began

    def has_worked_since(self, moment: float) -> bool:
        return bool(self._latest.value > moment)


class Crew(Generic[Result]):
    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.workers: dict[str, tuple[BaseProcess, Shift]] = {}

    def start(self, name: str, work: Callable[[Shift], Result]) -> None:
        shift = Shift()

        def main() -> None:
            try:
                result = work(shift)
            except Exception as error:
                self.trial.note(f"worker {name} failed: {error!r}")
                raise
            (self.trial.scratch / f"{name}.result").write_bytes(pickle.dumps(result))

        process = CONTEXT.Process(target=main, name=name)
        process.start()
        self.workers[name] = process, shift

    def require_no_failure(self) -> None:
        for name, (process, _) in self.workers.items():
            require(not process.exitcode, f"the worker {name} failed")

    def await_progress(self) -> None:
        """Until each worker has completed something that it began after this call."""
        now = time.monotonic()
        for name, (_, shift) in self.workers.items():

            def has_worked(shift: Shift = shift) -> bool:
                self.require_no_failure()
                return shift.has_worked_since(now)

            eventually(f"the worker {name} goes on", has_worked)

    def wind_down(self) -> None:
        for _, shift in self.workers.values():
            shift.end()

    def has_ended(self, name: str) -> bool:
        return self.workers[name][0].exitcode is not None

    def finish(self) -> dict[str, Result]:
        self.wind_down()
        for name in self.workers:
            eventually(f"the worker {name} ends", partial(self.has_ended, name))
        self.require_no_failure()
        return {name: pickle.loads((self.trial.scratch / f"{name}.result").read_bytes()) for name in self.workers}
