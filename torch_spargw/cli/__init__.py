"""The `spargw` command. Each subcommand is a module with `configure(parser)` and `run(arguments)`."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import torch

from .. import __version__
from . import check, demo, distance, interrupt, nearest, pairwise, warm

COMMANDS = {
    module.__name__.rpartition(".")[2]: module for module in (distance, pairwise, nearest, demo, check, warm)
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spargw: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="spargw", description="Gromov-Wasserstein distances between graphs and point clouds."
    )
    parser.add_argument("--version", action="version", version=f"spargw {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        module.configure(commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY))
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Without the place in the source, which means nothing on a command line."""
    print("spargw: warning:", *str(message).split(), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            COMMANDS[arguments.command].run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        interrupt.reported.set()
        print(interrupt.MESSAGE, file=sys.stderr)
        return interrupt.STATUS
    except BrokenPipeError:  # the reader has left, as `head` does; Python would flush again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        if os.environ.get("SPARGW_TRACEBACK"):
            raise
        message = re.sub(r"^\[Errno \d+\]", "", str(error)) or type(error).__name__
        print("spargw: error:", *message.split(), file=sys.stderr)
        return 1
    return 0


def program() -> int:
    """`main`, in a process of its own."""
    interrupt.watch()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    return main()
