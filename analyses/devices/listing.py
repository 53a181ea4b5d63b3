"""`ecosweep.devices`"""

import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import TYPE_CHECKING, TypedDict, cast

from ... import platforms
from ...kernels.backends.fused.driver import survey_cuda
from ...version import __version__
from ..options import keywords_checked
from ..text import Result, table

if TYPE_CHECKING:
    from .check import DeviceCheck


class FoundDevice(TypedDict):
    device: str  # what `--device` takes
    description: str
    usable: bool
    problem: str | None


class Devices(TypedDict):
    devices: list[FoundDevice]
    versions: dict[str, str | None]
    checks: "list[DeviceCheck]"


class _DevicesResult(Result):
    def _lines(self) -> Iterator[str]:
        yield ", ".join(f"{name} {number or 'not found'}" for name, number in self["versions"].items())
        rows = [[d["device"], "yes" if d["usable"] else "no", d["description"]] for d in self["devices"]]
        yield from table([["--device", "usable", "what it is"], *rows])
        for device in self["devices"]:
            if device["problem"]:
                yield from ("", f"{device['device']}: {device['problem']}.")
        if self["checks"]:
            rows = [
                [c["job"], "yes" if c["agrees"] else "NO"]
                + [f"{c[key]:,.0f}" if c[key] else "failed" for key in ("points_per_second", "cpu_points_per_second")]
                for c in self["checks"]
            ]
            yield from table([[f"on {self['checks'][0]['device']}", "agrees", "points a second", "on the CPU"], *rows])
            yield from (f"{c['job']}: {line}" for c in self["checks"] for line in c["differences"])


@keywords_checked
def devices(*, check: bool = False) -> Devices:
    """What a sweep can run on here, and why a GPU cannot be used if it cannot.

    Parameters
    ----------
    check : bool
        Also compare a few small sweeps on the first GPU with the CPU, and time them. Where no GPU can be used, the
        emulated one is checked. The first time, compiling takes about a minute.

    Returns
    -------
    Devices
        What ``ecosweep devices --json`` prints: ``devices``, ``versions``, and ``checks``, which is empty without
        `check`. It prints as a table that can go into a bug report.

    Examples
    --------
    >>> import ecosweep as es
    >>> found = es.devices()["devices"]
    >>> found[0]["device"], found[0]["usable"]
    ('cpu', True)
    """
    cuda, cores = survey_cuda(), len(platforms.allowed_cores())
    gpus = [
        (f"{g.name}, sm_{g.architecture}, {g.multiprocessors} multiprocessors, {g.memory / 2**30:.0f} GiB", g.problem)
        for g in cuda.gpus
    ]
    found = [
        ("cpu", f"{platform.machine()}, {cores} core{'s' * (cores > 1)}", None),
        *(("gpu", *gpu) for gpu in gpus or [("none found", cuda.problem)]),
        ("gpu-emulated", "the GPU's kernels, run on the CPU", cuda.emulation_problem),
    ]
    versions = {"ecosweep": __version__, "Python": platform.python_version(), platform.system(): platform.release()}
    versions |= {"JAX": version("jax"), "Warp": cuda.warp, "CUDA compiler": cuda.toolkit, "CUDA driver": cuda.driver}
    checked = []
    if check:
        from ...kernels.backends.device import Device
        from ...kernels.backends.fused.driver import require_fused
        from .check import checks

        device = Device("gpu-emulated" if cuda.problem else "gpu")
        require_fused(device)
        checked = list(checks(device.platform))
    listed = [{"device": name, "description": text, "usable": not why, "problem": why} for name, text, why in found]
    return cast(Devices, _DevicesResult(devices=listed, versions=versions, checks=checked))
