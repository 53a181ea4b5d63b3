"""Where a picture is drawn: on a figure of its own, or on axes that the caller made."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import ceil
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from .labels import Labels
from .style import SIZE, house_style, new_figure


class Canvas:
    """Every drawing function takes one, opens `panels` once, and returns `figure`."""

    def __init__(self, labels: Labels | None = None, axes: Sequence[Axes] = ()) -> None:
        self.labels, self.axes, self.borrowed = labels or Labels(), list(axes), bool(len(axes))
        self.heat_maps: list[Any] = []  # what has a colour scale
        self._own_title: str | None = None

    @property
    def figure(self) -> Figure:
        return cast(Figure, self.axes[0].figure.figure)  # the whole figure, if the axes lie in a subfigure

    @contextmanager
    def panels(
        self, count: int = 1, size: tuple[float, float] = SIZE, columns: int = 1, three_d: bool = False
    ) -> Iterator[list[Axes]]:
        """So many axes, row by row, to draw on inside the block. `size` is that of a new figure, in inches."""
        if not self.borrowed:
            with new_figure(size) as figure:
                rows, projection = ceil(count / columns), "3d" if three_d else None
                self.axes = [figure.add_subplot(rows, columns, k + 1, projection=projection) for k in range(count)]
                yield self.axes
            return
        if len(self.axes) != count:
            raise InputError(
                f"this picture has {count} panel{'s' * (count > 1)}, and ax= gives {len(self.axes)}. Give one axes for "
                "each panel, or draw fewer: name one state, as in 'final.x', or hold a dimension with at=."
            )
        if any((ax.name == "3d") != three_d for ax in self.axes):
            raise InputError(f"this picture needs axes made {'with' if three_d else 'without'} projection='3d'.")
        with house_style():
            yield self.axes

    def stack(self, label: str, columns: int = 1) -> None:
        """Gives the panels of a new figure one horizontal axis, which is named under the last of each column."""
        for place, ax in enumerate(self.axes):
            if self.borrowed or place + columns >= len(self.axes):
                ax.set_xlabel(label)
            else:
                ax.sharex(self.axes[-1])
                ax.tick_params(labelbottom=False)

    def legend(
        self, handles: Sequence[Any], texts: Sequence[str] | None = None, loc: str = "outside right center", **more: Any
    ) -> None:
        """Beside the panels. On the caller's axes it goes inside the first, below any legend that it has already."""
        if not handles:
            return
        texts = [handle.get_label() for handle in handles] if texts is None else texts
        if not self.borrowed:
            self.figure.legend(handles, texts, loc=cast(Any, loc), **more)
            return
        ax, earlier = self.axes[0], self.axes[0].get_legend()
        if earlier is not None:
            handles, texts = [*earlier.legend_handles, *handles], [*(t.get_text() for t in earlier.texts), *texts]
        ax.legend(handles, texts, fontsize="small", frameon=True, title=more.get("title"))

    def title(self, text: str) -> None:
        """Above all the panels. A later title replaces an earlier one."""
        if len(self.axes) > 1 and not self.borrowed:
            self.figure.suptitle(text, fontsize="medium")
            return
        if self._own_title is None:  # the first panel keeps what tells it from the others
            self._own_title = self.axes[0].get_title() if len(self.axes) > 1 else ""
        self.axes[0].set_title("\n".join(filter(None, [text, self._own_title])), fontsize="medium")
