"""Coded variables as colours, with a legend in words."""

from collections.abc import Sequence
from colorsys import hls_to_rgb
from dataclasses import dataclass
from math import comb

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from ..models.results import regime
from ..storage.metadata import flags_of
from .style import DARK_GREY, EXTINCT, LIGHT_GREY, MID_GREY, PALETTE

NOT_COMPUTED = np.iinfo(np.int64).min
_FIXED_COLOURS = {"none stable": LIGHT_GREY, "undecided": DARK_GREY, "not computed": "white", "unused": "white"}
_HATCHES = ("", "////", "....")  # for one stable equilibrium, for two, and for more
_MOST = 21
_GOLDEN = (5**0.5 - 1) / 2

Colour = tuple[float, float, float]


@dataclass(frozen=True)
class Category:
    words: str
    codes: tuple[int, ...]
    colour: Colour
    hatch: str = ""

    def patch(self) -> Patch:
        return Patch(facecolor=self.colour, hatch=self.hatch, edgecolor=DARK_GREY, lw=0.5, label=self.words)


def is_coded(values: xr.DataArray) -> bool:
    return values.name == "regime" or "flag_values" in values.attrs or values.dtype.kind in "ib"


def nth_colour(place: int) -> Colour:
    """Past the palette, hues a golden angle apart."""
    if place < len(PALETTE):
        return to_rgb(PALETTE[place])
    return hls_to_rgb(place * _GOLDEN % 1, (0.38, 0.68, 0.52)[place % 3], 0.5)


def face_colour(present: Sequence[int], n_states: int) -> Colour:
    """The colour of an equilibrium that has these states, by their indices. It is the same in every figure."""
    if not len(present):
        return to_rgb(EXTINCT)
    sizes = sorted(range(1, n_states + 1), key=lambda size: (min(size + 0.5, n_states - size), -size))
    before = sum(comb(n_states, size) for size in sizes[: sizes.index(len(present))])
    rank = before + sum(comb(state, k + 1) for k, state in enumerate(sorted(present)))
    return nth_colour(1 - rank if rank < 2 else rank % 10_007)  # the fuller the equilibrium, the earlier its colour


def _regime_look(code: int, n_states: int) -> tuple[Colour, str]:
    """Two stable equilibria get a pale, hatched mixture of their colours. Mixtures of more would all look alike."""
    if code < 0:
        return to_rgb(MID_GREY), _HATCHES[2]
    faces = regime.members(code, n_states)
    if len(faces) == 1:
        return face_colour(faces[0], n_states), ""
    mixture = np.mean([face_colour(face, n_states) for face in faces], axis=0)
    if len(faces) > 2:
        mixture = np.array(nth_colour(len(PALETTE) + code % 10_007))
    red, green, blue = (1 - (1 - mixture) * 0.65).tolist()
    return (red, green, blue), _HATCHES[min(len(faces) - 1, 2)]


def categories_of(values: xr.DataArray, states: Sequence[str]) -> list[Category]:
    """One for each code that occurs. Its colour does not depend on which others do."""
    codes, counts = np.unique(values.values, return_counts=True)
    flags, is_regime = flags_of(values.attrs), values.name == "regime"

    def words(code: int) -> str:
        if code == NOT_COMPUTED:
            return "not computed"
        return regime.words(code, states) if is_regime else flags.get(code, str(code)).replace("_", " ")

    known = [code for code in sorted(flags) if words(code) not in _FIXED_COLOURS]

    def look(code: int) -> tuple[Colour, str]:
        if is_regime:
            return _regime_look(code, len(states))
        if code in values.attrs.get("colours", {}):
            return values.attrs["colours"][code], ""
        return nth_colour(known.index(code) if code in known else len(known) + code % 10_007), ""

    named = {code: words(code) for code in codes.tolist()}
    coloured = [
        code for code in codes[np.argsort(-counts, kind="stable")].tolist() if named[code] not in _FIXED_COLOURS
    ]
    rare = coloured[_MOST - 1 :] if len(coloured) > _MOST else []
    common = sorted(set(coloured) - set(rare), key=lambda c: (len(named[c]), named[c]) if is_regime else c)
    categories = [Category(named[code], (code,), *look(code)) for code in common]
    categories += [Category(f"{len(rare)} others", tuple(rare), to_rgb(MID_GREY))] * bool(rare)
    for label, colour in _FIXED_COLOURS.items():
        if members := tuple(code for code in named if named[code] == label):
            categories.append(Category(label, members, to_rgb(colour)))
    return categories


def places(codes: np.ndarray, categories: Sequence[Category]) -> np.ndarray:
    """The index of each code's category."""
    result = np.zeros(codes.shape, np.int16)
    for place, category in enumerate(categories):
        result[np.isin(codes, category.codes)] = place
    return result
