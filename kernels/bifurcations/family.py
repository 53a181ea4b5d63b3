"""A model with one or two moving parameters, cut into the parts on which its equilibria form smooth branches.

A piece fixes every switch of a piecewise model, or slides along one. A face of a piece holds some states at zero.
"""

from dataclasses import replace
from functools import cached_property, lru_cache, reduce

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ...models.expressions import algebra
from ...models.expressions.algebra import simplified
from ...models.expressions.calculus import derivative
from ...models.expressions.tree import ONE, ZERO, Node, delayed, name, names_in, number
from ...models.parsed import ParsedModel
from ..delays.linear import Linearisation
from ..delays.roots import rightmost_roots
from ..equilibria.expansion import column_name
from ..equilibria.pieces import split_into_pieces
from ..equilibria.system import system_of
from .filippov import sliding_motion
from .level_set import level_set_of
from .programs import Program

Rows = Float[np.ndarray, "point column"]

BARELY_PRESENT = 1e-100  # absent states take this value to decide a switch that lies on the edge of the domain
ON_SWITCH = 1e-9  # of the states' sizes


class Family:
    """`model` is the full model on its level set, and the `varied` are among the parameters of that."""

    def __init__(self, full: ParsedModel, varied: tuple[str, ...]) -> None:
        self.level_set = level_set_of(full)
        self.model = model = self.level_set.model
        self.n = len(model.states)
        self.names = (*model.states, *model.parameters)
        self.moving = tuple(self.names.index(label) for label in varied)  # their columns
        # The states at each delay become names of their own. The first delay is zero.
        past = {delayed(x, lag): name(f"{x}@{k}") for k, lag in enumerate(model.lags) for x in model.states}
        self.variables = (*model.states, *(node.label for node in past.values()))
        self.at_rest = {node: name(old.label) for old, node in past.items()}
        equations = algebra.substitute(model.rates, past)
        self.equations, self.switches = split_into_pieces(equations, (*self.variables, *varied))
        self.lags = Program([ZERO, *model.lags], self.names)
        self.lag_slopes = {k: Program(derivative([ZERO, *model.lags], self.names[k]), self.names) for k in self.moving}
        gaps = algebra.substitute([switch.gap for switch in self.switches], self.at_rest)
        self._gaps = [Program([gap], (*self.names, *(switch.selector for switch in self.switches))) for gap in gaps]
        self._pieces: dict[int, Piece] = {}

    def piece(self, code: int) -> "Piece":
        """Bit k of the code is the position of switch k. The bits above those are 1 + the switch that slides, or 0."""
        if code not in self._pieces:
            self._pieces[code] = Piece(self, code)
        return self._pieces[code]

    def piece_codes(self, rows: Rows) -> Int[np.ndarray, " point"]:
        codes = np.zeros(len(rows), int)
        if self.switches:
            table = np.c_[rows[:, : len(self.names)], np.zeros((len(rows), len(self.switches)))]
            table[:, : self.n] = np.where(table[:, : self.n] == 0, BARELY_PRESENT, table[:, : self.n])
            for k, (switch, program) in enumerate(zip(self.switches, self._gaps, strict=True)):
                gap = program(table)[:, 0]
                table[:, len(self.names) + k] = on = np.where(gap == 0, switch.on_tie, gap > 0)
                codes |= on.astype(int) << k
            for k in self._jumps:
                sliding = codes & ~(1 << k) | k + 1 << len(self.switches)
                for code in np.unique(sliding[codes >> len(self.switches) == 0]).tolist():
                    offset, inside = self.piece(code).on_switch(rows).T
                    codes = np.where((sliding == code) & (abs(offset) < ON_SWITCH) & (inside > ON_SWITCH), code, codes)
        return codes

    @cached_property
    def _jumps(self) -> list[int]:
        """The switches along which a state can slide."""
        states = self.model.states * (not self.model.lags)
        return [k for k, each in enumerate(self.switches) if not each.continuous and names_in([each.gap]) & {*states}]

    def by_face(self, rows: Rows) -> dict["Face", Int[np.ndarray, " member"]]:
        """Groups equilibria by the face that each lies on. Those that are not isolated are left out."""
        present, codes = (rows[:, : self.n] != 0) @ (1 << np.arange(self.n)), self.piece_codes(rows)
        groups: dict[Face, list[np.ndarray]] = {}
        for code in np.unique(codes).tolist():
            for mask in np.unique(present[codes == code]).tolist():
                face = self.piece(code).face(mask)
                if len(face.live) > len(face.present):  # a state is zero by cancellation, and need not stay so
                    face = self.piece(code).face(2**self.n - 1)
                if len(face.live) == len(face.present):
                    groups.setdefault(face, []).append(np.flatnonzero((codes == code) & (present == mask)))
        return {face: np.sort(np.concatenate(members)) for face, members in groups.items()}


@lru_cache(maxsize=8)
def family_of(model: ParsedModel, varied: tuple[str, ...]) -> Family:
    return Family(model, varied)


class Piece:
    def __init__(self, family: Family, code: int) -> None:
        self.family, self.code = family, code
        positions = {name(switch.selector): number(code >> k & 1) for k, switch in enumerate(family.switches)}
        self.equations, self.slides = simplified(family.equations, positions), code >> len(family.switches) > 0
        gaps = [switch.gap if code >> k & 1 else algebra.neg(switch.gap) for k, switch in enumerate(family.switches)]
        if self.slides:
            k = (code >> len(family.switches)) - 1
            self.equations, offset, gaps[k] = self._sliding(k, positions)
            self.on_switch = Program([offset, gaps[k]], family.names)
        # These are positive inside the piece, and within the bounds of the states that a total stands for.
        self.gaps = Program([*simplified(gaps, positions | family.at_rest), *family.level_set.edges], family.names)
        resting = algebra.substitute(self.equations, family.at_rest)
        self.system = system_of(replace(family.model, rates=tuple(resting)))
        self._faces: dict[int, Face] = {}
        self._forms: dict[int, Program] = {}

    def _sliding(self, k: int, positions: dict[Node, Node]) -> tuple[list[Node], Node, Node]:
        """Equations that rest only on the switch, the distance from it, and a tree that is positive while it holds.

        They are Filippov's, and a pull towards the switch if both sides push towards it, or else away from it.
        """
        model, switch = self.family.model, self.family.switches[k]
        below, above = (
            simplified(self.family.equations, positions | {name(switch.selector): side}) for side in (ZERO, ONE)
        )
        (gap,) = simplified([switch.gap], positions)
        motion = sliding_motion(below, above, gap, model.states)
        sizes = (algebra.mul(derivative([gap], x)[0], number(abs(model.initial[x]) or 1)) for x in model.states)
        offset = algebra.div(gap, algebra.apply("sqrt", reduce(algebra.add, (algebra.mul(x, x) for x in sizes))))
        pulls = (algebra.mul(offset, algebra.sub(b, a)) for a, b in zip(below, above, strict=True))
        share = algebra.div(motion.push_up, algebra.add(motion.push_up, motion.push_down))
        return list(map(algebra.add, motion.rates, pulls)), offset, algebra.mul(share, algebra.sub(ONE, share))

    def face(self, mask: int) -> "Face":
        """Bit i of the mask says that state i is present."""
        if mask not in self._faces:
            self._faces[mask] = Face(self, mask)
        return self._faces[mask]

    @cached_property
    def _slopes(self) -> Program:
        slopes = [slope for variable in self.family.variables for slope in derivative(self.equations, variable)]
        return Program(algebra.substitute(slopes, self.family.at_rest), self.family.names)

    def linearised(self, rows: Rows) -> Linearisation:
        lags, n = self.family.lags(rows), self.family.n
        matrices = self._slopes(rows).reshape(len(rows), lags.shape[1], n, n).swapaxes(-1, -2)
        return Linearisation(matrices, lags, abs(matrices))

    def jacobian(self, rows: Rows) -> Float[np.ndarray, "point equation state"]:
        return self.linearised(rows).matrices.sum(axis=1)

    def characteristic(self, rows: Rows, root: np.ndarray) -> Complex[np.ndarray, "point equation state"]:
        linear = self.linearised(rows)
        matrix = root[:, None, None] * np.eye(self.family.n) - linear.matrices[:, 0]
        for k in range(1, linear.lags.shape[1]):
            matrix -= np.exp(-root * linear.lags[:, k])[:, None, None] * linear.matrices[:, k]
        return matrix

    def spectrum(self, rows: Rows) -> Complex[np.ndarray, "point mode"]:
        """The roots from the right, or NaN. With delays: all that grow and two more, and then minus infinity."""
        linear = self.linearised(rows)
        usable = np.flatnonzero(np.isfinite(linear.matrices).all(axis=(1, 2, 3)))
        delaying = np.einsum("pk,pkij->p", linear.lags[usable], linear.sizes[usable]) > 0
        plain, late = usable[~delaying], usable[delaying]
        growing = rightmost_roots(linear.take(late), all_growing=True).n_growing if len(late) else np.zeros(0, int)
        roots = np.full((len(rows), max(self.family.n, growing.max(initial=-2) + 2)), complex(np.nan))
        roots[usable] = -np.inf
        roots[plain, : self.family.n] = -np.sort(-np.linalg.eigvals(linear.matrices[plain].sum(axis=1)) + 0j, axis=1)
        for count in np.unique(growing).tolist():
            members = late[growing == count]
            found = rightmost_roots(linear.take(members), count + 2).roots
            roots[members, : count + 2] = np.where(np.isnan(found), -np.inf, found)
            roots[members[np.isnan(found[:, 0])]] = np.nan
        return roots

    def form(self, rows: Rows, *directions: np.ndarray) -> Complex[np.ndarray, "point equation"]:
        """The equations' derivative along each of the directions in turn: their linear, bilinear or trilinear form.

        A direction has a column for each state at each delay, and then one for each moving parameter.
        """
        family, order = self.family, len(directions)
        if order not in self._forms:
            moved, steps = [*family.variables, *(family.names[k] for k in family.moving)], range(order)
            shifts = {x: [algebra.mul(name(f"#step{k}"), name(f"{x}#{k}")) for k in steps] for x in moved}
            trees = simplified(self.equations, {name(x): reduce(algebra.add, shifts[x], name(x)) for x in moved})
            for k in steps:
                trees = simplified(derivative(trees, f"#step{k}"), {name(f"#step{k}"): ZERO})
            names = (*family.names, *(f"{x}#{k}" for k in steps for x in moved))
            self._forms[order] = Program(algebra.substitute(trees, family.at_rest), names)
        tables = (rows[:, : len(family.names)], *directions)
        columns = [column for table in tables for column in np.ascontiguousarray(table.T)]
        return self._forms[order].of_columns(columns, len(rows), complex)


class Face:
    """Its equations are per-capita rates where they can be, so a branch stays regular as a species leaves."""

    def __init__(self, piece: Piece, mask: int) -> None:
        self.piece, self.family, self.mask = piece, piece.family, mask
        system, states = piece.system, piece.system.states
        self.present = [i for i in range(len(states)) if mask >> i & 1]
        self.absent = [i for i in range(len(states)) if not mask >> i & 1]
        known = {name(column_name(k)): value for k, value in enumerate(system.coefficients)}
        known |= {name(states[i]): ZERO for i in self.absent}
        rates: list[Node] = []
        for row, common in zip(system.rows, system.common_powers, strict=True):
            kept = [term for term in row if all(term.powers[i] <= 0 for i in self.absent)]
            rate = ZERO
            for term, rest in zip(kept, simplified([term.rest for term in kept], known), strict=True):
                powers = (algebra.power(name(states[i]), number(term.powers[i] - common[i])) for i in self.present)
                factor = algebra.mul(system.coefficients[term.column], rest)
                rate = algebra.add(rate, reduce(algebra.mul, powers, factor))
            rates.append(rate)
        self.live = [i for i, rate in enumerate(rates) if rate is not ZERO]  # the other equations hold all over it
        self.idle = [i for i, rate in enumerate(rates) if rate is ZERO]
        self._rates = [rates[i] for i in self.live]

    @cached_property
    def rates(self) -> Program:
        return Program(self._rates, self.family.names)

    @cached_property
    def _with_slopes(self) -> Program:
        names = self.family.names
        slopes = [slope for k in (*self.present, *self.family.moving) for slope in derivative(self._rates, names[k])]
        return Program([*self._rates, *slopes], names)

    def rates_and_slopes(self, rows: Rows) -> tuple[np.ndarray, Float[np.ndarray, "point equation unknown"]]:
        """The slopes are by the states present, and then by the moving parameters."""
        size = len(self.live)
        table = self._with_slopes(rows).reshape(len(rows), 1 + size + len(self.family.moving), size)
        return table[:, 0], table[:, 1:].swapaxes(1, 2)

    def below(self, vanished: Bool[np.ndarray, " state"]) -> "Face":
        return self.piece.face(self.mask & ~int(vanished @ (1 << np.arange(len(vanished)))))
