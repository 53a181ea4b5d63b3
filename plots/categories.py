"""Coded variables as colours, with a legend in words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from ..models.results import regime
from ..storage.metadata import flags_of
from .style import DARK_GREY, LIGHT_GREY, PALETTE, plain

NOT_COMPUTED = np.iinfo(np.int64).min
_FIXED_COLOURS = {"none stable": LIGHT_GREY, "undecided": DARK_GREY, "not computed": "white", "unused": "white"}
_HATCHES = ("", "////", "....")  # when the palette runs out, it is used again, paler and patterned
_MOST = len(PALETTE) * len(_HATCHES)


@dataclass(frozen=True)
class Category:
    words: str
    codes: tuple[int, ...]
    colour: tuple[float, float, float]
    hatch: str = ""

    def patch(self) -> Patch:
        return Patch(facecolor=self.colour, hatch=self.hatch, edgecolor=DARK_GREY, lw=0.5, label=plain(self.words))


def is_coded(values: xr.DataArray) -> bool:
    return values.name == "regime" or "flag_values" in values.attrs or values.dtype.kind in "ib"


def categories_of(values: xr.DataArray, states: Sequence[str]) -> list[Category]:
    """One for each code that occurs."""
    codes, counts = np.unique(values.values, return_counts=True)
    flags = flags_of(values.attrs)

    def words(code: int) -> str:
        if code == NOT_COMPUTED:
            return "not computed"
        return regime.words(code, states) if values.name == "regime" else flags.get(code, str(code)).replace("_", " ")

    named = {code: words(code) for code in codes.tolist()}
    coloured = [
        code for code in codes[np.argsort(-counts, kind="stable")].tolist() if named[code] not in _FIXED_COLOURS
    ]
    rare = coloured[_MOST - 1 :] if len(coloured) > _MOST else []
    common = sorted(
        set(coloured) - set(rare), key=lambda c: (len(named[c]), named[c]) if values.name == "regime" else c
    )
    groups = [(named[code], (code,)) for code in common] + [(f"{len(rare)} others", tuple(rare))] * bool(rare)
    categories = []
    for place, (label, members) in enumerate(groups):
        turn, colour = divmod(place, len(PALETTE))
        red, green, blue = (1 - (1 - channel) * (0.6 if turn else 1) for channel in to_rgb(PALETTE[colour]))
        categories.append(Category(label, members, (red, green, blue), _HATCHES[turn]))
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
