"""Measures dfs beside other filesystems, and against its own targets. The exit status is 1 if a target is missed."""

import argparse
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from browser import direct
from chart import chart
from compare import SYSTEMS, compare
from footprint import idle, memory
from growth import growth
from http_transfers import gateway
from kit import Failure, require
from redundancy import degraded, replicated
from remote import latency, link
from shared_sheets import sheets
from versus import versus
from workloads import BIG_MIB
from writers import writers


def number(least: int = 1, most: int = sys.maxsize, step: int = 1) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        value = int(text)
        if not least <= value <= most:
            raise argparse.ArgumentTypeError(f"it must be at {f'least {least}' if value < least else f'most {most}'}")
        if value % step:
            raise argparse.ArgumentTypeError(f"it must be a multiple of {step}")
        return value

    return whole_number


def system_name(text: str) -> str:
    if text not in SYSTEMS:
        raise argparse.ArgumentTypeError(f"choose from {', '.join(SYSTEMS)}")
    return text


def command_line() -> argparse.ArgumentParser:
    """Each command's flags are named after the parameters of its function."""
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[..., bool | None], about: str, rounds: int = 0) -> argparse.ArgumentParser:
        flags = commands.add_parser(run.__name__, help=about, description=about)
        flags.set_defaults(run=run)
        if rounds:
            flags.add_argument("--rounds", type=number(), default=rounds, help="the median counts (%(default)s)")
        if run in (versus, replicated, degraded, writers, idle, memory, growth):
            choice = {"dest": "system", "const": "dfs-writeback", "default": "dfs"}
            flags.add_argument("--writeback", action="store_const", help="mount with -o writeback", **choice)
        if run in (degraded, link, memory):
            flags.add_argument("--mib", type=number(most=BIG_MIB), default=BIG_MIB, help="the big file (%(default)s)")
        return flags

    flags = command(compare, "the nine workloads on each system, in interleaved rounds", rounds=1)
    flags.add_argument("systems", nargs="*", type=system_name, default=SYSTEMS, help=f"of {', '.join(SYSTEMS)} (all)")
    flags.add_argument("--json", dest="json_path", metavar="FILE", type=Path, help="also write the rates to this file")
    flags = command(chart, "draw what `compare --json` wrote")
    flags.add_argument("json_path", metavar="JSON", type=Path)
    flags.add_argument("svg_path", metavar="SVG", type=Path)
    flags = command(versus, "the nine workloads on this build and on another, in alternating order")
    flags.add_argument("other", metavar="BINARY", type=Path)
    flags.add_argument("--rounds", type=number(2), default=20, help="of each build (%(default)s)")
    command(replicated, "the small-file rows with three metadata servers, and with one", rounds=1)
    command(degraded, "read_big with two block servers killed, and with none", rounds=3)
    command(writers, "create_fsync by 16 writers on four mounts, and by one", rounds=1)
    flags = command(link, "large I/O over a link of 1 Gbit/s with an MTU of 1500")
    flags.add_argument("--writeback", dest="mode", action="store_const", const="writeback", default="defaults")
    flags = command(latency, "untar and read_tree with writeback, over a slow round trip")
    flags.add_argument("--milliseconds", type=number(most=500), default=10, help="the round trip (%(default)s)")
    flags.add_argument("--mtu", type=number(1280, 65000), default=1500, help="larger spares the relay (%(default)s)")
    flags = command(gateway, "a large upload and download through the gateway, and through a mount", rounds=1)
    flags.add_argument("--mib", type=number(), default=4096, help="the file (%(default)s)")
    flags = command(direct, "Chromium's own transfers to and from the block servers, and its rate of encoding")
    flags.add_argument("--mib", type=number(8), default=1024, help="the file (%(default)s)")
    flags = command(sheets, "many editors in one shared sheet, and a long sheet in Chromium")
    flags.add_argument("--editors", type=number(2, 100), default=50, help="each types a cell a second (%(default)s)")
    flags.add_argument("--seconds", type=number(5, 60), default=30, help="how long they type (%(default)s)")
    flags.add_argument("--rows", type=number(2, 250_000), default=100_000, help="of the long sheet (%(default)s)")
    flags = command(idle, "the processor time of an idle cluster with one mount")
    flags.add_argument("--seconds", type=number(), default=30, help="how long to watch (%(default)s)")
    flags = command(memory, "peak memory under large I/O, streaming readers and open files")
    flags.add_argument("--files", type=number(), default=10_000, help="open at once, of 64 KiB each (%(default)s)")
    flags.add_argument("--readers", type=number(most=1024), default=64, help="streaming at once (%(default)s)")
    flags = command(growth, "lookup, create, memory and restart as the namespace grows", rounds=3)
    flags.add_argument(
        "--files",
        type=number(10_000, step=10_000),
        default=10_000_000,
        help="the tree grows from a tenth of this, and the directory from a thousandth to a tenth (%(default)s)",
    )
    flags.add_argument("--only", choices=["tree", "directory"])
    return parser


def main() -> int:
    given = vars(command_line().parse_args())
    run = given.pop("run")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Clean up when a time limit ends the run.
    try:
        if run is not chart:
            require(os.geteuid() == 0, "this makes namespaces and mounts, so run it as root")
            binary = shutil.which(os.environ["DFS"])
            require(binary, f"there is no {os.environ['DFS']}: run `cargo build --release`, or set DFS")
            os.environ["DFS"] = os.path.realpath(str(binary))
        return 1 if run(**given) is False else 0
    except (Failure, OSError, subprocess.SubprocessError) as error:
        print(f"bench: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
