"""How many cores this process may use, and which one each worker gets."""

import errno
import math
import os
import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..platforms import allowed_cores, can_pin

BUSY_PERCENT = 50  # a core used more than this by other programs is taken last


def available_cores() -> int:
    """The least of what the CPU affinity, the cgroup's quota and Slurm allow."""
    limits = (len(allowed_cores()), cgroup_cores(), slurm_cores(os.environ))
    return min(limit for limit in limits if limit is not None)


def slurm_cores(environment: Mapping[str, str]) -> int | None:
    """This task's share of its node. Slurm does not enforce it unless the site has configured binding."""

    def number(name: str) -> int | None:
        text = environment.get(name, "")
        return int(text) if text.isdecimal() and int(text) > 0 else None

    if per_task := number("SLURM_CPUS_PER_TASK"):
        return per_task
    on_node = number("SLURM_CPUS_ON_NODE")
    if on_node is None:
        return None
    neighbours = len(environment.get("SLURM_GTIDS", "0").split(","))  # the ranks of this step's tasks on this node
    return max(1, on_node // neighbours)


def granted_cores(environment: Mapping[str, str]) -> int:
    """The cores of the present Slurm job on all its nodes, from a list such as 72(x2),36."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return sum(int(cores) * int(nodes or 1) for cores, nodes in groups)


def cgroup_cores(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> int | None:
    """Whole cores within the tightest CPU quota of this process's cgroup and its ancestors, in version 1 or 2."""
    quotas = []
    for folder in _cgroup_folders(membership, root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):  # no quota reads "max" or -1
                quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
                if quota > 0:
                    quotas.append(quota / period)
    return max(1, math.floor(min(quotas))) if quotas else None


def _cgroup_folders(membership: Path, root: Path) -> Iterator[Path]:
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers == "" or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (root / controllers / folder for folder in (own, *own.parents))


class Claim(NamedTuple):
    """A core, marked as taken for as long as `marker` is open."""

    core: int
    marker: socket.socket


def claim_cores(wanted: int, load: Mapping[int, float], label: str = "ecosweep-core") -> list[Claim]:
    """Distinct cores, those first that the fewest other runs have claimed. Empty where pinning is not possible.

    A claim is a name in Linux's abstract socket namespace, bound and never listened on: every user's runs see it,
    and it goes when its process does. `load` is each core's recent use in percent.
    """
    if not can_pin():
        return []
    free = sorted(allowed_cores(), key=lambda core: (load.get(core, 0) > BUSY_PERCENT, _is_second_thread(core)))
    claims: list[Claim] = []
    for sharers in count():
        for core in list(free):
            if len(claims) == wanted:
                break
            marker = socket.socket(socket.AF_UNIX)
            try:
                marker.bind(f"\0{label}-{core}-{sharers}")
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    marker.close()
                    continue
                # A sandbox that forbids the name still allows pinning.
            claims.append(Claim(core, marker))
            free.remove(core)
        if len(claims) == wanted or not free:
            break
    return claims


def _is_second_thread(core: int) -> bool:
    """Whether this is a further hardware thread of a physical core, and so adds less than a core of its own."""
    try:
        siblings = Path(f"/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list").read_text()
        return int(siblings.replace("-", ",").split(",")[0]) != core
    except (OSError, ValueError):
        return False
