"""Runs the cases in this folder on two mounts of one filesystem. Needs root."""

import argparse
import importlib
import os
import select
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path

MODULES = ["programs", "posix", "coherence", "locks", "limits"]
LIMIT_SECONDS = 300


def attempt(case: Callable[[Path, Path], None], a: Path, b: Path) -> str:
    """Returns "ok" or what went wrong. Forks, so that a hung case cannot hang the run."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        os.setpgid(0, 0)
        try:
            here = Path(tempfile.mkdtemp(dir=a))
            here.chmod(0o755)
            case(here, b / here.name)
            os.write(writer, b"ok")
        except BaseException:
            os.write(writer, traceback.format_exc(limit=-2).encode())
        os._exit(0)
    os.close(writer)
    answered = select.select([reader], [], [], LIMIT_SECONDS)[0]
    verdict = os.read(reader, 4000).decode(errors="replace") if answered else "hung"
    os.killpg(pid, signal.SIGKILL)
    os.close(reader)
    return verdict or "crashed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("a", type=Path)
    parser.add_argument("b", type=Path)
    parser.add_argument("only", nargs="?", default="", help="run the cases whose name contains this")
    args = parser.parse_args()
    sys.dont_write_bytecode = True
    cases = {
        f"{module}: {name.removeprefix('case_')}": case
        for module in MODULES
        for name, case in vars(importlib.import_module(f"{module}_cases")).items()
        if name.startswith("case_")
    }
    cases = {name: case for name, case in cases.items() if args.only in name}
    if not cases:
        parser.error("no case matches")
    failed = 0
    for name, case in cases.items():
        began = time.monotonic()
        verdict = attempt(case, args.a, args.b)
        failed += verdict != "ok"
        print(f"{name} ({time.monotonic() - began:.1f} s): {verdict}", flush=True)
    print(f"{len(cases) - failed} passed, {failed} failed")
    return 1 if failed else 0


sys.exit(main())
