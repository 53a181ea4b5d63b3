"""The keys of what `optimize` returns."""

from typing import Any, NotRequired, TypedDict


class Harvest(TypedDict, total=False):
    """One solution. `controls`, `state`, `rent` and `shadow_prices` hold numbers, or for a path series of them."""

    controls: dict[str, Any]
    state: dict[str, Any]
    rent: Any
    value: float | None
    shadow_prices: dict[str, Any]
    # the steady goals
    catch: float | None
    stable: bool | None
    kind: str
    max_real: float
    isolated: bool
    reason: str | None
    # bionomic
    open: list[str]
    entry_pays: dict[str, bool]
    # msy
    objective: str
    lost: list[str]
    attained: bool
    # steady
    control_kinds: dict[str, str]
    legendre_clebsch: bool | None
    optimal: bool | None
    # path
    transcribed_value: float
    verified: bool
    converged: bool
    residual: float
    chatters: bool
    intervals: int
    start_values: list[float]
    arcs: dict[str, list[dict[str, Any]]]
    minimum: dict[str, float]
    final: dict[str, float]
    time: list[float]
    earned: list[float]


class Harvests(TypedDict):
    model: str
    goal: str
    parameters: dict[str, float]
    domain: str
    discount: float
    control_bounds: dict[str, list[float]]
    status: str
    solutions: list[Harvest]
    notes: list[str]
    # the steady goals
    complete: NotRequired[bool]
    conserved: NotRequired[list[dict[str, Any]]]
    counters: NotRequired[list[str]]
    persist: NotRequired[bool]
    cases: NotRequired[list[dict[str, Any]]]
    # path
    t_end: NotRequired[float]
    floor: NotRequired[dict[str, float]]
    final_floor: NotRequired[dict[str, float]]
    constants: NotRequired[list[dict[str, Any]]]
