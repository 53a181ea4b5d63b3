"""Results as text, for the command, for `print` and for a notebook."""

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np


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
    """Aligned columns after a blank line. Nothing is wrapped or cut, so that every digit can be copied."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    yield ""
    for line in lines:
        yield "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()


def by_label(labels: Iterable[str], values: np.ndarray) -> dict[str, Any]:
    """Plain numbers or lists, with no negative zero."""
    return dict(zip(labels, (values + 0.0).tolist(), strict=True))
