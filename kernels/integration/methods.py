"""Which method a member starts with, which takes over if it is stiff, and how many members step together."""

from typing import NamedTuple

from ..backends.device import Device

# The methods with a kernel written for lanes. Any other diffrax solver runs as it is, mapped over the members.
LANE_METHODS = ("tsit5", "dopri8", "kvaerno5")
STIFF_METHOD = "kvaerno5"
HIGH_ORDER_RTOL = 1e-4  # under this tolerance Dopri8 reaches a given error sooner than Tsit5


class Batch(NamedTuple):
    lanes: int  # the members that step together
    size: int  # the members of one call; a call with fewer skips the empty blocks


def methods_for(solver: str, rtol: float) -> tuple[str, ...]:
    """The first method, and the one for stiff members if the choice is ours."""
    if solver != "auto":
        return (solver,)
    return ("dopri8" if rtol < HIGH_ORDER_RTOL else "tsit5", STIFF_METHOD)


def batch_for(method: str, states: int, device: Device) -> Batch:
    if device.wide:
        return Batch(32768, 32768) if method in LANE_METHODS else Batch(1024, 1024)
    if device.unoptimised:  # for one parameter set, whose other lanes would be empty
        return Batch(1, 16)
    if method not in LANE_METHODS:
        return Batch(16, 64)
    # A block's stages then stay in the first-level cache, and its loops are still long enough to be vectorised.
    return Batch(64 if states <= 4 and method != STIFF_METHOD else 32, 1024)
