"""What became of a sweep's points: progress, failures by cause, and the share of each regime."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..models.results import regime
from ..models.results.tables import aligned
from .contents import Contents, Source, contents_of
from .metadata import flags_of

INFERRED = "inferred"  # a meaning of `status`
_OK = 1
_ROWS_SHOWN = 12
_WIDTH = 110
_NO_VERDICTS = ("status", "method", "complete")
_TALLIED = ("status", "regime", "stable", "hurwitz", "complete")
_CANDIDATE = "candidate"  # the verdict on a Lyapunov function, of which each equilibrium has its own
_REASON = "undecided_reason"
_TOO_SOON = {"transient", "irregular"}  # the reasons that a longer run may remove
# These answer what the user asked, and get a table even if all points agree.
_TITLES = {
    "behaviour": "Behaviour",
    _REASON: "Undecided because",
    "global_stability": "Global stability",
    "invariance": "Invariance",
    _CANDIDATE: "Lyapunov function",
    "threshold_type": "Threshold",
}
_EMPTY = ("unused", "undecided_or_unused", "not_computed")  # the meanings of a code that stands for no result


@dataclass(frozen=True)
class Summary:
    """Counts of points. Summaries of different points add up, and `Summary()` is that of none."""

    points: int = 0
    computed: int = 0
    failures: Mapping[str, int] = field(default_factory=dict)
    regimes: Mapping[str, int] = field(default_factory=dict)
    disagreements: int = 0  # points with an equilibrium on which eigenvalues and Routh-Hurwitz give opposite verdicts
    inferred: int = 0  # of the computed points, those that an adaptive map gave the regime of their neighbours
    verdicts: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # of `behaviour` and its like
    unproved: int = 0  # points at which it is not proved that no equilibrium is missed

    @classmethod
    def of_block(
        cls, values: Mapping[str, np.ndarray], flags: Mapping[str, Mapping[int, str]], states: Sequence[str]
    ) -> "Summary":
        """`values` has one row a point. `flags` names the codes of the variables that `coded` chooses."""
        status, causes = np.asarray(values["status"]), flags["status"]
        counts = regime.tally(status)
        failures = {causes.get(code, f"status_{code}"): count for code, count in counts.items() if code > _OK}
        inferred = failures.pop(INFERRED, 0)
        regimes: Counter[str] = Counter()
        if "regime" in values:
            for code, count in regime.tally(np.asarray(values["regime"])[status != 0]).items():
                regimes[regime.words(code, states)] += count
        disagreements = 0
        if "stable" in values and "hurwitz" in values:
            stable, hurwitz = np.asarray(values["stable"]), np.asarray(values["hurwitz"])
            opposite = (stable ^ hurwitz) == 1  # among 1, 0 and -1, only 1 and 0
            if opposite.any():
                disagreements = int((opposite.reshape(len(status), -1).any(axis=1) & (status != 0)).sum())
        verdicts = {}
        for name, meanings in flags.items():
            if name == _CANDIDATE:
                verdicts[name] = _by_equilibrium(values, name, meanings, states)
            elif meanings and name not in _NO_VERDICTS and not name.endswith("_complete"):
                tally = regime.tally(np.asarray(values[name])[status != 0])
                verdicts[name] = {meanings.get(code, str(code)): count for code, count in tally.items()}
        verdicts.get(_REASON, {}).pop("none", None)
        computed = status.size - counts.get(0, 0)
        unproved = 0
        if "complete" in values:
            searched = np.isin(status, [code for code in counts if code and causes.get(code) != INFERRED])
            unproved = int(np.count_nonzero(searched & (np.asarray(values["complete"]) != 1)))
        return cls(status.size, computed, failures, dict(regimes), disagreements, inferred, verdicts, unproved)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.points + other.points,
            self.computed + other.computed,
            _added(self.failures, other.failures),
            _added(self.regimes, other.regimes),
            self.disagreements + other.disagreements,
            self.inferred + other.inferred,
            {
                k: _added(self.verdicts.get(k, {}), other.verdicts.get(k, {}))
                for k in {**self.verdicts, **other.verdicts}
            },
            self.unproved + other.unproved,
        )


def coded(variables: Mapping[str, tuple[tuple[str, ...], Mapping[str, object]]]) -> dict[str, dict[int, str]]:
    """The flags of the variables that a summary counts, given each variable's own dimensions and attributes."""
    chosen = {name: attrs for name, (dims, attrs) in variables.items() if not dims or name == _CANDIDATE}
    found = {name: flags for name, attrs in chosen.items() if (flags := flags_of(attrs))}
    if "conserved" in str(chosen.get("global_stability", {}).get("long_name")):
        among = " among starts with the same conserved totals"
        found["global_stability"] = {k: w + among * (w not in _EMPTY) for k, w in found["global_stability"].items()}
    return found


def _by_equilibrium(
    values: Mapping[str, np.ndarray], name: str, meanings: Mapping[int, str], states: Sequence[str]
) -> dict[str, int]:
    """The points with each verdict, at each kind of equilibrium by the states present in it."""
    codes = np.asarray(values[name])
    point, slot = np.nonzero(np.isin(codes, [code for code, words in meanings.items() if words not in _EMPTY]))
    present = np.asarray(values.get("equilibrium", np.empty((*codes.shape, 0))))[point, slot] != 0
    once = np.unique(np.column_stack([point, codes[point, slot], present]).astype(int), axis=0)
    counts = {}
    for (code, *flags), count in zip(*np.unique(once[:, 1:], axis=0, return_counts=True), strict=True):
        names = "+".join(state for state, flag in zip(states, flags, strict=False) if flag) or "extinction"
        counts[meanings[code] + (f" around {names}" if flags else "")] = int(count)
    return counts


def _added(a: Mapping[str, int], b: Mapping[str, int]) -> dict[str, int]:
    return dict((Counter(a) + Counter(b)).most_common())


def largest_first(counts: Mapping[str, int], most: int) -> list[tuple[str, int]]:
    """The largest counts first, in at most so many rows."""
    rows = Counter(counts).most_common()
    if len(rows) > most:
        rest = rows[most - 1 :]
        rows[most - 1 :] = [(f"{len(rest):,} others", sum(count for _, count in rest))]
    return rows


def _uniform(summary: Summary) -> dict[str, str]:
    """The lesser verdicts on which all points agree."""
    return {k: next(iter(counts)) for k, counts in summary.verdicts.items() if len(counts) == 1 and k not in _TITLES}


def tables_of(summary: Summary) -> dict[str, Mapping[str, int]]:
    """The counts that tell points apart or answer the user's question, by their titles and with words for codes."""
    uniform = _uniform(summary)
    tables = {_TITLES.get(name, name): counts for name, counts in summary.verdicts.items() if name not in uniform}
    tables = {
        title: {_spaced(words): n for words, n in counts.items()}
        for title, counts in {"Failures": summary.failures, **tables}.items()
        if counts.keys() - _EMPTY or title == "Failures"
    }
    return {"Regimes": summary.regimes, **tables}


def _spaced(words: str) -> str:
    """The meaning of a code as words. The names of states that follow it keep their underscores."""
    meaning, space, rest = words.partition(" ")
    return meaning.replace("_", " ") + space + rest


def summarize(source: "Source | Contents") -> Summary:
    """The summary of a dataset, or of the store at a path."""
    contents = contents_of(source)
    flags = coded({name: (variable.dims, variable.attrs) for name, variable in contents.fields.items()})
    wanted, states = {*_TALLIED, *flags, *["equilibrium"] * (_CANDIDATE in flags)}, contents.labels("state")
    names = [name for name in contents.fields if name in wanted]

    def of_chunk(number: int) -> Summary:
        return Summary.of_block({name: contents.rows(name, number) for name in names}, flags, states)

    return replace(sum(contents.map(of_chunk), Summary()), points=contents.tiling.n_points)


def percent(count: int, total: int) -> str:
    """A share that reads as 0% or 100% only if it is."""
    share = 100 * count / max(total, 1)
    return "<0.1%" if 0 < share < 0.05 else ">99.9%" if 99.95 <= share < 100 else f"{share:.1f}%"


def describe(summary: Summary) -> str:
    failed = sum(summary.failures.values())
    lines = [f"{summary.computed:,} of {summary.points:,} points computed, {failed:,} failed"]
    if summary.inferred:
        lines[0] += f", {summary.inferred:,} inferred ({percent(summary.inferred, summary.computed)})"
    if summary.computed < summary.points:
        missing = summary.points - summary.computed
        lines[0] += f", {missing:,} missing ({percent(missing, summary.points)})"
    for title, counts in tables_of(summary).items():
        if rows := largest_first(counts, _ROWS_SHOWN):
            digits = len(f"{summary.computed:,}")
            cells = [(f"  {w}", f"{n:>{digits},}", f"{percent(n, summary.computed):>6}") for w, n in rows]
            lines += [f"{title}:", *aligned(cells)]
    if uniform := [f"{name}={words}" for name, words in _uniform(summary).items() if words not in _EMPTY]:
        lines += textwrap.wrap(f"At every point: {', '.join(uniform)}.", _WIDTH, subsequent_indent="  ")
    if summary.unproved:
        count = summary.unproved
        share = f"{count:,} point{'s' * (count > 1)} ({percent(count, summary.computed)})"
        lines.append(f"At {share} it is not proved that every equilibrium was found. Query them with complete == 0.")
    reasons = summary.verdicts.get(_REASON, _TOO_SOON)  # which a store of the first release does not give
    if summary.verdicts.get("behaviour", {}).get("undecided") and _TOO_SOON.intersection(reasons):
        lines.append("Give --t-max, with --extend, to follow the undecided trajectories further.")
    if summary.disagreements:
        lines.append(f"Eigenvalues and Routh-Hurwitz disagree at {summary.disagreements:,} points.")
    return "\n".join(lines)


def counter_examples(source: Source) -> Iterator[str]:
    """For a sweep of one point: the states at which an invariant set or a Lyapunov function fails."""
    contents = contents_of(source)

    def state(values: np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in zip(contents.labels("state"), values, strict=True))

    def one(name: str) -> np.ndarray:
        return contents.rows(name, 0)[0]

    def meanings(name: str) -> list[str]:
        return [flags_of(contents.fields[name].attrs).get(code, "") for code in np.atleast_1d(one(name)).tolist()]

    if {"invariance", "invariance_worst"} <= contents.fields.keys() and meanings("invariance") == ["flow_leaves"]:
        yield f"The flow leaves the set at {state(one('invariance_worst'))}."
    if {_CANDIDATE, "candidate_worst", "equilibrium"} <= contents.fields.keys():
        for words, centre, worst in zip(meanings(_CANDIDATE), one("equilibrium"), one("candidate_worst"), strict=True):
            if fault := {"not_positive": "is not positive", "increases": "increases"}.get(words):
                yield f"Around the equilibrium {state(centre)}, the function {fault} at {state(worst)}."
