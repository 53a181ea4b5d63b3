"""Results as text, for the command, for `print` and for a notebook."""

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..models.results.tables import aligned


class Result(dict[str, Any]):
    """What `--json` prints. It shows itself as what the command prints without that flag."""

    def _lines(self) -> Iterable[str]:
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join(self._lines())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre; overflow-x: auto">{html.escape(str(self))}</pre>'


def table(lines: Sequence[Sequence[str]]) -> Iterator[str]:
    """Aligned columns after a blank line."""
    yield ""
    yield from aligned(lines)


def by_label(labels: Iterable[str], values: np.ndarray) -> dict[str, Any]:
    """Plain numbers or lists, with no negative zero."""
    return dict(zip(labels, (values + 0.0).tolist(), strict=True))
