"""`ecosweep batch`"""

import argparse
import os
import shutil
import sys
import sysconfig
from pathlib import Path

from ..cluster import placement
from ..cluster.attempts import without_secrets
from ..cluster.queues.scripts import array_script, nodes_script
from ..errors import InputError
from ..storage.space import check_fits
from ..storage.writing import check_resumable
from ..sweeps.running import destination
from . import run as run_command
from .arguments import check_picture, check_writable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run_command.add_arguments(parser)
    group = parser.add_argument_group("the script")
    shape = group.add_mutually_exclusive_group()
    shape.add_argument("--nodes", type=int, metavar="N", help="one job across N nodes (default: 1)")
    shape.add_argument("--array", type=int, metavar="N", help="N independent jobs, each with a share of the chunks")
    group.add_argument("--script", metavar="FILE", help="write the script here (default: standard output)")


def run(args: argparse.Namespace) -> int:
    for flag in ("nodes", "array"):
        if (number := getattr(args, flag)) is not None and number < 1:
            raise InputError(f"--{flag} {number}: give 1 or more.")
    if args.scheduler or args.queue not in (None, "slurm", "none"):
        raise InputError("the script is for Slurm and starts its own workers. Leave out --scheduler and --queue.")
    job = run_command.plan_from(args)
    _check(job)
    command = [*_executable(), "run", *_sweep_arguments(args)]
    if args.array:
        script = array_script(command, os.getcwd(), job.placement, args.array)
    else:
        script = nodes_script(command, os.getcwd(), job.placement, args.nodes or 1)
    if args.script:
        check_writable(args.script)
        Path(args.script).write_text(script, encoding="utf-8")
        print(f"{args.script}: written. Read it, then submit it with sbatch.")
    else:
        print(script, end="")
    return 0


def _check(job: run_command.SweepCommand) -> None:
    """Refuse now what the job would refuse after hours in the queue."""
    if not job.output:
        raise InputError("the sweep has nowhere to go. Add -o NAME.zarr.")
    if job.overwrite:
        raise InputError("with --overwrite, a requeued job would erase its own work. Remove the old store instead.")
    if job.part or job.dry_run:
        raise InputError("--part and --dry-run belong to `ecosweep run`. For parts, give --array N.")
    check_picture(job.plot)
    check_fits(target := destination(job.plan, job.output), job.plan.layout)
    check_resumable(target, job.plan.layout)


def _executable() -> list[str]:
    """This installation's command, so that the job needs no environment activated."""
    script = shutil.which("ecosweep", path=sysconfig.get_path("scripts"))
    return [script] if script else [sys.executable, "-m", str(__package__)]


def _sweep_arguments(args: argparse.Namespace) -> list[str]:
    """The arguments of `run` that were given, but for those that say where to run."""
    parser = argparse.ArgumentParser(add_help=False)
    run_command.add_arguments(parser)
    words = []
    for action in parser._actions:
        value = getattr(args, action.dest, action.default)
        if action.dest in placement.KEYS or value == action.default:
            continue
        flags = [flag for flag in action.option_strings if flag.startswith("--")]
        if not flags:
            words.append(str(value))
        elif action.nargs == 0:
            words.append(flags[0] if value else flags[-1])  # the last is the --no- form, if there is one
        else:
            words += [f"{flags[0]}={one}" for one in (value if isinstance(value, list) else [value])]
    if any(without_secrets(word) != word for word in words):
        raise InputError("a URL holds credentials, which would end up in the script. Put them in the environment.")
    return words
