"""The entry point. It imports only the subcommand that is asked for, and turns errors into exit statuses."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from ..cluster.stopping import interrupts_kept
from ..errors import InputError
from ..kernels.backends.notices import announce_everywhere
from ..models.spelling import suggest
from ..platforms import keep_freed_memory, write_any_character
from ..version import __version__

COMMANDS = {
    "models": "list the catalogue, or print one model's file",
    "convert": "write a model, such as an XPPAUT file, as TOML",
    "analyze": "find every equilibrium at one parameter set",
    "simulate": "integrate one parameter set",
    "bifurcations": "locate folds, branch points and Hopf points, over one parameter or two",
    "optimize": "find open-access equilibria, sustainable yields and optimal harvests",
    "sensitivity": "find how strongly a result depends on each parameter",
    "study": "write a model's whole analysis, with figures and tables",
    "run": "sweep parameters into a store",
    "batch": "write a Slurm script that runs a sweep",
    "devices": "list what sweeps can run on, and check a GPU against the CPU",
    "info": "describe a store",
    "query": "select, count or export the points of a store",
    "plot": "draw a stored variable",
    "report": "write one HTML file that presents a store",
}
BAD_INPUT, FAILED = 2, 1
# Collecting garbage at Python's usual rate takes a fifth of the time of the imports, and then again at the exit.
RARE_COLLECTIONS = (200_000, 20, 100)


class _ArgumentParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        unknown = message.removeprefix("unrecognized arguments: ")
        hint = suggest(unknown.split()[0].split("=")[0], self._option_string_actions) if unknown != message else ""
        raise InputError(f"{message}.{hint} See '{self.prog} --help'.")


def _overview() -> str:
    commands = "\n".join(f"  {name:14}{purpose}" for name, purpose in COMMANDS.items())
    return f"usage: ecosweep COMMAND [OPTIONS]\n\n{commands}\n\n'ecosweep COMMAND --help' describes one command."


def _dispatch(argv: Sequence[str]) -> int:
    if not argv or argv[0] in ("-h", "--help"):
        print(_overview())
        return 0
    if argv[0] == "--version":
        print(f"ecosweep {__version__}")
        return 0
    name = argv[0]
    if name not in COMMANDS:
        raise InputError(f"there is no command '{name}'.{suggest(name, COMMANDS)} See 'ecosweep --help'.")
    command = import_module(f".{name}", __package__)
    parser = _ArgumentParser(prog=f"ecosweep {name}", description=f"{COMMANDS[name].capitalize()}.", allow_abbrev=False)
    command.add_arguments(parser)
    return command.run(parser.parse_intermixed_args(argv[1:]))


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"ecosweep: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    write_any_character()
    if argv is None:  # the real command, which says what it is waiting for even into a pipe
        announce_everywhere()
        keep_freed_memory()
        gc.set_threshold(*RARE_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(), interrupts_kept():
            warnings.showwarning = _show_warning
            return _dispatch(sys.argv[1:] if argv is None else argv)
    except InputError as error:
        print(f"ecosweep: {error}", file=sys.stderr)
        return BAD_INPUT
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt as stop:
        print(f"ecosweep: {str(stop) or 'interrupted.'}", file=sys.stderr)
        return FAILED
    except OSError as error:
        print(f"ecosweep: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return FAILED
