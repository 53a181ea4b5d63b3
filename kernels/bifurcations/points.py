"""The bifurcations on one branch of equilibria: where a root crosses the imaginary axis, and where the branch ends."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ...models.expressions.functions import PIECEWISE
from ...models.expressions.tree import walk
from ..stability.kinds import NOT_STABLE, STABLE, UNDECIDED
from .conditions import Crossing, Equilibrium, Fold, Hopf, Invasion, Kink, Level
from .continuation import Curve, Sample
from .corrector import residuals, solve
from .family import Rows
from .metric import Metric, fitted
from .normal_form import HopfForm, branching, critical_vector, crossing_speed, hopf_form
from .zeros import Scan, Zero, scan, zeros

# Shares of the largest rate in the Jacobian.
ROUNDING = 1e-13  # a smaller real part has no sign
ON_AXIS = 1e-7  # a root that changed sign and is further from the axis has jumped
SLOWEST_HOPF = 1e-8  # a smaller imaginary part is rounding's split of a double zero
# Distances in units of the metric.
POLISH = 1e-4  # a defining system's solution further from the sign change is another point
VANISHED = 1e-6
SLACK = 1e-10  # of Moore's system, at a true branch point
ALMOST_ZERO = 1e-8
BESIDE = 1e-2  # where the two sides of a point that its equations do not confirm are compared
NUDGE = 1e-13  # of each state: how far that moves a real part is the part's rounding error
BLOWN_UP = 30.0  # times its size on both sides, a Jacobian has a pole


@dataclass(eq=False)
class Point:
    type: str
    system: Equilibrium  # which defines it
    metric: Metric  # of its face
    row: np.ndarray
    residual: float
    critical: bool  # whether a stable equilibrium is involved
    solved: bool = True  # if not, its defining system is singular, and it is the limit of points on its branch
    species: tuple[str, ...] = ()  # that vanish at the end of a branch
    start: np.ndarray | None = None  # for continuation, where the equations are 0/0 at the point itself

    @property
    def place(self) -> np.ndarray:
        """The states and the parameters."""
        return self.row[: len(self.metric.low)]


class Branch(NamedTuple):
    curve: Curve
    rows: Rows
    stable: Int[np.ndarray, " point"]
    roots: np.ndarray  # the rightmost at each row
    points: list[Point]


def rate_scale(system: Equilibrium, rows: Rows) -> np.ndarray:
    """The size of the Jacobian, whatever the states' units, for each row."""
    sizes = system.face.piece.linearised(rows).sizes.sum(axis=1)
    return np.sqrt((sizes * sizes.swapaxes(1, 2)).max(axis=(1, 2)))


def branch_along(curve: Curve) -> Branch:
    """The tests are the roots' real parts in order. Unlike a determinant, they pass over neutral saddles."""
    system = curve.system
    rates = rate_scale(system, curve.nodes)
    usual = float(np.median(rates[np.isfinite(rates)])) if np.isfinite(rates).any() else 1.0

    def tests(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        noise = ROUNDING * np.maximum(rate_scale(system, sample.rows), usual * ON_AXIS**0.5)
        growth, family = np.real(system.face.piece.spectrum(sample.rows)), system.face.family
        if family.model.lags:
            return growth, noise[:, None]
        # Near a pole of the equations, or far out on a branch, the last bits of the state decide a root's sign.
        nudged = sample.rows.copy()
        nudged[:, : family.n] *= 1 + NUDGE * np.cos(np.arange(family.n) ** 2)
        return growth, noise[:, None] + np.nan_to_num(abs(np.real(system.face.piece.spectrum(nudged)) - growth))

    found = scan(curve, tests)
    stable = np.select([found.values[:, 0] < 0, found.values[:, 0] > 0], [STABLE, NOT_STABLE], UNDECIDED)
    crossings = zeros(curve, tests, found)
    points = [point for zero in crossings if (point := _crossing(curve, found, zero, usual))]
    decided = stable[stable != UNDECIDED]
    for side in (0, -1):
        points += _ending(curve, side, bool(len(decided) and decided[side] == STABLE))

    shown = np.isin(found.places, curve.places(0.02)) | np.isin(found.places, found.places[::4])
    shown[[index for zero in crossings for index in (zero.before, zero.after)]] = True
    rows = found.sample.rows[shown]
    rows[[0, -1]] = curve.nodes[[0, -1]]
    # A row at a bifurcation itself has no verdict, and takes that of its neighbour.
    signed = np.flatnonzero(stable != UNDECIDED)
    if len(signed):
        along = curve.lengths(found.places)
        nearest = signed[np.rint(np.interp(along, along[signed], np.arange(len(signed)))).astype(int)]
        stable = np.where(abs(along[nearest] - along) < 100 * POLISH, stable[nearest], stable)
    return Branch(curve, rows, stable[shown], system.face.piece.spectrum(rows)[:, 0], points)


def located(kind: str, system: Equilibrium, metric: Metric, guess: np.ndarray, critical: bool) -> Point:
    """The solution of a defining system from a guess that is already close. If there is none, the guess."""
    wide = fitted(metric, system, guess)
    units = wide.units(guess[None])[:, system.unknowns]
    result, width = solve(system, guess[None], units), len(metric.low)
    solved = bool(result.converged[0] and metric.distances(guess[:width], result.rows[0, :width]) < POLISH)
    solved = solved and not (isinstance(system, Crossing) and abs(result.rows[0, -1]) > SLACK * units[0, -1])
    row = result.rows[0] if solved else guess
    plain = system if solved else Equilibrium(system.face, system.moving)
    residual = residuals(plain, row[None], units[:, : len(plain.unknowns)])[0]
    return Point(kind, system, metric, row, float(residual), critical, solved)


def _crossing(curve: Curve, found: Scan, zero: Zero, usual: float) -> Point | None:
    face, moving, metric = curve.system.face, curve.system.moving, curve.metric
    rows = curve.at(np.array([zero.place])).rows
    roots, scale = face.piece.spectrum(rows)[0], max(rate_scale(curve.system, rows)[0], usual * ON_AXIS**0.5)
    root = roots[min(zero.test, len(roots) - 1)]
    if not np.isfinite(root) or root.imag < -SLOWEST_HOPF * scale:
        return None
    critical = bool(min(found.values[[zero.before, zero.after], 0]) < 0)
    if root.imag > SLOWEST_HOPF * scale:
        point = located("hopf", Hopf(face, moving), metric, np.r_[rows[0], root.imag**2], critical)
        if not critical and _leaves_domain(point):
            return None
    elif np.prod(found.sample.tangents[[zero.before, zero.after], -1]) < 0:
        point = located("fold", Fold(face, moving), metric, rows[0], critical)
    else:
        point = located("branch", Invasion(face, moving), metric, rows[0], critical) if face.absent else None
        if point is None or (face.present and not point.solved):
            system = Crossing(face, moving, face.family.moving.index(moving[0]))
            other = located("branch", system, metric, system.extended(rows)[0], critical)
            point = other if point is None or other.solved else point
    if point.solved:
        return point
    if abs(root.real) > ON_AXIS * scale:
        # The root has jumped: at a kink that the pieces do not hold, or through infinity at a pole of the equations.
        kinked = any(node.op in PIECEWISE for node in walk(face.piece.equations)) and abs(root.real) < usual / POLISH
        return replace(point, type="kink") if kinked else None
    return (
        point
        if point.residual < POLISH**2 and _changes_across(curve, found, zero, rate_scale(curve.system, rows)[0])
        else None
    )


def _changes_across(curve: Curve, found: Scan, zero: Zero, scale: float) -> bool:
    """Whether the root has one sign all along one side and the other on the other, with no pole between."""
    offsets = curve.lengths(found.places) - curve.lengths(np.array([zero.place]))
    sides = [np.flatnonzero((side * offsets > 0) & (side * offsets < BESIDE)) for side in (-1, 1)]
    signs = [set(np.sign(found.values[side, zero.test]).tolist()) & {-1, 1} for side in sides]
    if sorted(map(tuple, signs)) != [(-1,), (1,)]:
        return False
    return bool(scale < BLOWN_UP * rate_scale(curve.system, found.sample.rows[[sides[0][0], sides[1][-1]]]).max())


def _leaves_domain(hopf: Point) -> bool:
    """Whether the oscillation is in an absent population. Its cycle would be negative half of the time."""
    face, rows = hopf.system.face, hopf.row[None]
    if not (absent := [i for i in face.absent if hopf.metric.low[i] == 0]):
        return False
    swings = abs(critical_vector(face.piece, rows)[0]) / hopf.metric.units(hopf.place)[: face.family.n]
    return bool(swings[absent].max() > VANISHED * swings.max())


def _ending(curve: Curve, side: int, stable: bool) -> Iterator[Point]:
    end, row = curve.ends[side], curve.nodes[side]
    face, moving, metric = curve.system.face, curve.system.moving, curve.metric
    family, piece = face.family, face.piece
    if end.cause == "switch" and end.which >= len(family.switches):
        yield from [located("boundary", Kink(face, moving, end.which), metric, row, stable)] * stable
    elif end.cause == "switch" and (
        piece.slides or family.piece(piece.code ^ 1 << end.which).equations != piece.equations
    ):
        yield located("kink", Kink(face, moving, end.which), metric, row, stable)
    if end.cause not in ("low", "high") or end.which >= family.n:
        return
    bound = family.model.bounds[family.names[end.which]][end.cause == "high"]
    if bound != getattr(metric, end.cause)[end.which]:
        return
    vanished = abs(row / metric.units(row))[: family.n] < VANISHED
    if end.solved and bound == 0:  # a state that is merely small has not left with it
        alone = face.below(np.arange(family.n) == end.which)
        vanished = np.arange(family.n) == end.which if len(alone.live) == len(alone.present) else vanished
    below = face.below(vanished)
    residual = float(residuals(curve.system, row[None], metric.units(row[None])[:, curve.system.unknowns])[0])
    if bound == 0 and len(below.live) <= len(below.present):
        row = np.r_[np.where(vanished, 0, row[: family.n]), row[family.n :]]
        species = tuple(family.names[i] for i in face.present if vanished[i])
        inward = curve.nodes[:: 1 if side == 0 else -1] - row
        inward = inward[np.argmax(abs(inward[:, end.which]) > POLISH * metric.floor[end.which])]
        start = row + inward * ALMOST_ZERO * metric.floor[end.which] / abs(inward[end.which])
        system = Level(face, moving, end.which, start[end.which])
        yield Point("branch", system, metric, row, residual, stable, end.solved, species, start)
    elif stable:
        yield Point("boundary", Level(face, moving, end.which, bound), metric, row, residual, stable, end.solved)


def criticality(form: HopfForm) -> list[str]:
    trusted = abs(form.l1) > form.l1_error
    return np.where(trusted, np.where(form.l1 < 0, "supercritical", "subcritical"), "undecided").tolist()


def normal_form_of(point: Point, sizes: np.ndarray) -> dict[str, Any]:
    """The normal form of a point of one parameter. `sizes` are the usual sizes of the states."""
    system, rows = point.system, point.row[None]
    family, piece = system.face.family, system.face.piece
    if point.type == "branch":
        kind, vector = branching(piece, point.place, sizes)
        invading = [family.names[i] for i in system.face.absent if abs(vector[i]) > VANISHED]
        species = invading if isinstance(system, Invasion) else list(point.species)
        level_set, ends = (
            family.level_set,
            point.place + np.outer([0, POLISH], np.r_[vector * sizes, 0 * point.place[family.n :]]),
        )
        here, beside = level_set.all_states(ends[:, : family.n], ends[:, family.n :])
        changing = (level_set.full.states[i] for i in np.flatnonzero((here == 0) & (beside != 0)))
        species += [state for state in changing if state in level_set.structure.eliminated]
        return {"kind": kind, "species": species}
    if point.type != "hopf":
        return {}
    units = fitted(point.metric, system, point.row).units(rows)[:, system.unknowns]
    form = hopf_form(piece, rows, system.unknowns, units)
    speed, c1, omega = crossing_speed(system.face, rows, form, system.moving[0])[0], form.c1[0], form.omega[0]
    mu2 = -c1.real / speed.real
    return {
        "omega": float(omega),
        "period": float(2 * np.pi / omega),
        "crossing_speed": float(speed.real),
        "l1": float(form.l1[0]),
        "l1_error": float(form.l1_error[0]),
        "criticality": criticality(form)[0],
        "mu2": float(mu2),
        "beta2": float(2 * c1.real),
        "T2": float(-(c1.imag + mu2 * speed.imag) / omega),
        "amplitude": dict(
            zip(family.model.states, (2 * abs(form.vector[0]) / np.sqrt(abs(mu2))).tolist(), strict=True)
        ),
    }
