"""Regime codes: one integer that names the stable equilibria of a point, computed from that point alone.

The set of states present in an equilibrium has a rank among all subsets, and the sorted ranks of a point's k stable
equilibria have a rank among all such lists of length k. The code is 256 times the latter, plus k.
"""

from collections.abc import Sequence
from math import comb

import numpy as np

from ...errors import InputError
from ..spelling import listed, plain_name, suggest

NONE_STABLE, NOT_COMPUTED, UNDECIDED, MANY_STABLE = 0, -1, -2, -3
_SPECIAL = {
    NONE_STABLE: "none stable",
    NOT_COMPUTED: "not computed",
    UNDECIDED: "undecided",
    MANY_STABLE: "many stable",
}
_COUNTS = 256


def _rank(increasing: Sequence[int]) -> int:
    return sum(comb(item, place + 1) for place, item in enumerate(increasing))


def _unrank(rank: int, length: int) -> list[int]:
    items = []
    for place in range(length, 0, -1):
        low, high = place - 1, place + rank
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if comb(middle, place) <= rank else (low, middle)
        items.append(low)
        rank -= comb(low, place)
    return items[::-1]


def _sizes(n_states: int) -> list[int]:
    """0, n, 1, n - 1, ...: the subsets that are usual in large models get small ranks."""
    return sorted(range(n_states + 1), key=lambda size: (min(size, n_states - size), size))


def code_of(equilibria: Sequence[Sequence[int]], n_states: int) -> int:
    """The code for stable equilibria, each given as the increasing indices of the states present in it."""
    sizes = _sizes(n_states)
    ranks = sorted(_rank(e) + sum(comb(n_states, s) for s in sizes[: sizes.index(len(e))]) for e in equilibria)
    code = _COUNTS * _rank([rank + place for place, rank in enumerate(ranks)]) + len(ranks)
    return code if len(ranks) < _COUNTS and code < 2**63 else MANY_STABLE


def encode(masks: np.ndarray, stable: np.ndarray, n_states: int) -> np.ndarray:
    """Codes of many points. Both arrays are (point, slot); bit i of a mask says that state i is present."""
    rows = np.where(stable, masks.astype(np.int64), -1)
    changed = np.ones(len(rows), bool)
    changed[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    distinct, which = np.unique(rows[changed], axis=0, return_inverse=True)
    codes = [
        code_of([[i for i in range(n_states) if mask >> i & 1] for mask in row if mask >= 0], n_states)
        for row in distinct.tolist()
    ]
    return np.array(codes, np.int64)[which.ravel()][np.cumsum(changed) - 1]


def members(code: int, n_states: int) -> list[list[int]]:
    """The inverse of `code_of`, with the equilibria that have fewest states first."""
    equilibria = []
    for place, item in enumerate(_unrank(*divmod(code, _COUNTS))):
        rank = item - place
        for size in _sizes(n_states):
            if rank < comb(n_states, size):
                equilibria.append(_unrank(rank, size))
                break
            rank -= comb(n_states, size)
    return sorted(equilibria, key=lambda present: (len(present), present))


def words(code: int, states: Sequence[str]) -> str:
    if code in _SPECIAL:
        return _SPECIAL[code]
    return " | ".join("+".join(states[i] for i in present) or "extinct" for present in members(code, len(states)))


def tally(codes: np.ndarray) -> dict[int, int]:
    """How often each code occurs. Neighbours mostly agree, so counting runs is much quicker than sorting."""
    codes = codes.ravel()
    if not codes.size:
        return {}
    starts = np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1]]))
    distinct, which = np.unique(codes[starts], return_inverse=True)
    counts = np.bincount(which, np.diff(starts, append=codes.size))
    return dict(zip(distinct.tolist(), map(int, counts), strict=True))


def states_in(text: str, states: Sequence[str]) -> list[int]:
    """The increasing indices of the states in words such as "u+w", given in any order."""
    names = [plain_name(name) for name in text.split("+")]
    if names == ["extinct"] and "extinct" not in states:
        return []
    for name in names:
        if name not in states:
            raise InputError(
                f"'{name}' is not a state.{suggest(name, states)} "
                f"Join some of {listed(states)} with '+', or write 'extinct'."
            )
    return sorted({states.index(name) for name in names})


def from_words(text: str, states: Sequence[str]) -> int:
    """The inverse of `words`. The order of equilibria and of states does not matter."""
    for code, special in _SPECIAL.items():
        if text.replace("_", " ").split() == special.split() and text.strip() not in states:
            return code
    try:
        code = code_of([states_in(part, states) for part in text.split("|")], len(states))
    except InputError as error:
        raise InputError(f"{error} Other regimes are {listed(map(repr, _SPECIAL.values()))}.") from None
    if code == MANY_STABLE:
        raise InputError(f"'{text}' has too many equilibria for a code of its own. It is stored as 'many stable'.")
    return code
