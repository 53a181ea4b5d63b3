"""The look that all figures share, and saving them."""

import io
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, MaxNLocator, NullFormatter

from ..errors import InputError

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
LIGHT_GREY, MID_GREY, DARK_GREY = "#D9D9D9", "#8C8C8C", "#333333"
EXTINCT = "#882255"
DASHES = ("-", "--", ":", "-.")
SIZE = (6.8, 4.4)  # inches: the width of a journal's page
NOTEBOOK_DPI = 110
_SETTINGS: Any = {
    "font.size": 10,
    "legend.frameon": False,
    "text.usetex": False,
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 300,
    "hatch.linewidth": 0.6,
}


class _Figure(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        with house_style(), io.BytesIO() as file:
            self.savefig(file, format="png", dpi=NOTEBOOK_DPI)
            return file.getvalue()


def house_style() -> AbstractContextManager[None]:
    return matplotlib.rc_context(_SETTINGS)


@contextmanager
def new_figure(size: tuple[float, float] = SIZE) -> Iterator[Figure]:
    """A figure that belongs to no window, to draw on inside the block."""
    with house_style():
        yield _Figure(figsize=size, layout="constrained")


_FEW_DECADES = 300  # the ratio of the ends of a logarithmic axis, under which it gets plain numbers


class _RoundLogTicks(LogLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if not 0 < low < high < _FEW_DECADES * low:
            return super().tick_values(vmin, vmax)
        return (MaxNLocator(5) if high < 5 * low else LogLocator(subs=(1, 2, 5))).tick_values(low, high)


class _PlainLogLabels(LogFormatterSciNotation):
    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (0, 0)
        return f"{x:g}" if 0 < high < _FEW_DECADES * low else super().__call__(x, pos)


def set_scale(ax: Axes, which: Literal["x", "y"], log: bool) -> None:
    """Over a few decades, a logarithmic axis is marked 1, 2, 5, 10. Matplotlib's own labels would run together."""
    ax.set(**{f"{which}scale": "log" if log else "linear"})
    if log:
        axis = ax.xaxis if which == "x" else ax.yaxis
        axis.set(major_locator=_RoundLogTicks(), major_formatter=_PlainLogLabels(), minor_formatter=NullFormatter())


def plain(text: object) -> str:
    """Text that matplotlib shows as it is."""
    return str(text).replace("$", r"\$")


def line_style(index: int) -> dict[str, Any]:
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": DASHES[index // len(PALETTE) % len(DASHES)]}


def check_format(path: str | Path) -> None:
    if Path(path).suffix[1:].lower() not in set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"}:
        raise InputError(f"cannot draw {path}: its ending names no picture format. Use .png, .pdf or .svg.")


def save(figure: Figure, path: str | Path) -> None:
    check_format(path)
    try:
        with house_style():
            figure.savefig(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
