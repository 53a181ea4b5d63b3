"""The user's choice of where to run: flags, the sweep file's [cluster] table, or keywords in Python."""

import argparse
import difflib
import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ..errors import InputError

QUEUES = ("slurm", "pbs", "sge", "lsf", "oar", "moab", "htcondor")
_PLACES = ("scheduler", "queue", "srun")  # at most one of these; with none, the run stays on this machine
_SECRET_ASSIGNMENT = re.compile(
    r"(?i)(SECRET|SECRET_KEY|ACCESS_KEY|ACCESS_KEY_ID|ACCOUNT_KEY|TOKEN|PASSWORD)=[\"']?[^\s\"'$`]"
)
_FORMS = {
    "memory": (r"(?i)(?=.*[1-9])\d+(\.\d+)? ?[KMGT](i?B)?", "an amount with a unit, such as 16GB"),
    "walltime": (r"(\d+-)?\d+(:\d\d?){0,2}", "a time such as 04:00:00"),
    "partition": (r"\S+", "a name without spaces"),
    "account": (r"\S+", "a name without spaces"),
}


def _setting(kind: type, metavar: str | None, help: str, default: Any = None) -> Any:
    return field(default=default, metadata={"kind": kind, "metavar": metavar, "help": help})


@dataclass(frozen=True)
class Placement:
    workers: int | None = _setting(int, "N", "worker processes (default: one for each core or GPU that may be used)")
    scheduler: str | None = _setting(str, "ADDRESS", "a running dask scheduler: its address, or its scheduler file")
    queue: str | None = _setting(str, "SYSTEM", f"submit the workers as jobs to one of: {', '.join(QUEUES)}, or none")
    srun: bool = _setting(bool, None, "inside a Slurm job, start workers on all of its nodes", False)
    cores: int | None = _setting(int, "N", "cores of each submitted job or node")
    gpus: int | None = _setting(int, "N", "GPUs of each submitted job or node (default: 1 with --device gpu)")
    memory: str | None = _setting(str, "AMOUNT", "memory of each submitted job or node, such as 16GB")
    walltime: str | None = _setting(str, "HH:MM:SS", "time limit of each submitted job")
    partition: str | None = _setting(str, "NAME", "the partition or queue to submit to")
    account: str | None = _setting(str, "NAME", "the account to charge")
    directive: tuple[str, ...] = _setting(tuple, "TEXT", "a further job directive, as in --directive=--qos=long", ())
    setup: tuple[str, ...] = _setting(tuple, "LINE", "a shell line that each job runs first", ())
    interface: str | None = _setting(str, "NAME", "the network interface on which other nodes reach this one")
    timeout: float = _setting(float, "SECONDS", "how long to wait for a scheduler or a worker (default: 60)", 60.0)
    device: str = "cpu"
    client: Any = None

    @property
    def gpus_per_job(self) -> int:
        return (self.gpus or 1) if self.device == "gpu" else 0

    @property
    def is_local(self) -> bool:
        return self.client is None and not any(getattr(self, place) for place in _PLACES)


_SETTINGS = {setting.name: setting.metadata for setting in fields(Placement) if setting.metadata}
KEYS = tuple(_SETTINGS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """One flag for each key. A flag that is not given is None."""
    group = parser.add_argument_group("where to run")
    for name, setting in _SETTINGS.items():
        kind = setting["kind"]
        if kind is bool:
            group.add_argument(f"--{name}", action="store_true", default=None, help=setting["help"])
        elif kind is tuple:
            group.add_argument(f"--{name}", action="append", metavar=setting["metavar"], help=setting["help"])
        else:
            group.add_argument(f"--{name}", type=kind, metavar=setting["metavar"], help=setting["help"])


def with_flags(table: Mapping[str, Any], args: argparse.Namespace) -> dict[str, Any]:
    """A [cluster] table overridden by flags. A flag that says where to run replaces the table's choice."""
    flags = {key: value for key in KEYS if (value := getattr(args, key, None)) is not None}
    replaced: tuple[str, ...] = ()
    if "scheduler" in flags or "srun" in flags:
        replaced = (*_PLACES, "workers")
    elif "queue" in flags:
        replaced = _PLACES
    elif "workers" in flags:
        replaced = ("scheduler", "srun")
    return {key: value for key, value in table.items() if key not in replaced} | flags


def from_settings(settings: Mapping[str, Any], client: Any = None, device: str = "cpu") -> Placement:
    """Check the settings. A value of None counts as not given."""
    given = {key: _checked(key, value) for key, value in settings.items() if value is not None}
    if given.get("queue") == "none":  # how a flag takes back the sweep file's queue
        del given["queue"]
    if any(_SECRET_ASSIGNMENT.search(line) for line in given.get("setup", ()) + given.get("directive", ())):
        raise InputError(
            "A 'setup' or 'directive' line sets a credential, which would be written into a job script. "
            "Export it before submitting, or have the line read it from a file."
        )
    places = [place for place in _PLACES if given.get(place)] + ["client"] * (client is not None)
    if "workers" in given and places not in ([], ["queue"]):
        places.append("workers")
    if len(places) > 1:
        raise InputError(f"'{places[0]}' and '{places[1]}' both say where to run. Give only one of them.")
    if given.get("queue", QUEUES[0]) not in QUEUES:
        raise InputError(f"There is no queue system '{given['queue']}'. Choose from: {', '.join(QUEUES)}.")
    if "gpus" in given and device != "gpu":
        raise InputError("'gpus' asks for GPUs that a run on the CPU would leave idle. Add --device gpu, or drop it.")
    return Placement(**given, device=device, client=client)


def _checked(key: str, value: Any) -> Any:
    if key not in _SETTINGS:
        close = difflib.get_close_matches(key, KEYS, n=1)
        advice = f"Did you mean '{close[0]}'?" if close else f"The settings are: {', '.join(KEYS)}."
        raise InputError(f"There is no cluster setting '{key}'. {advice}")
    kind = _SETTINGS[key]["kind"]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if kind is bool:
        sound, expected = isinstance(value, bool), "true or false"
    elif kind is int:
        sound, expected = _is_positive(value, numbers.Integral), "a whole number, 1 or more"
    elif kind is float:
        sound, expected = _is_positive(value, numbers.Real), "a positive number of seconds"
    elif kind is tuple:
        value = [value] if isinstance(value, str) else value
        sound, expected = isinstance(value, list | tuple) and all(map(_is_line, value)), "a list of single lines"
    else:
        form, expected = _FORMS.get(key, (r".+", "one line of text"))
        sound = _is_line(value) and re.fullmatch(form, value) is not None
    if not sound:
        raise InputError(f"The cluster setting '{key}' is {value!r}, but must be {expected}.")
    return _SETTINGS[key]["kind"](value)


def _is_positive(value: Any, kind: type) -> bool:
    return not isinstance(value, bool) and isinstance(value, kind) and 0 < value < math.inf


def _is_line(value: Any) -> bool:
    return isinstance(value, str) and value.isprintable() and value.strip() != ""
