"""Rows of text as aligned columns."""

from collections.abc import Container, Sequence


def aligned(rows: Sequence[Sequence[str]], right: Container[int] = (), gap: int = 2) -> list[str]:
    """The columns numbered in `right` are flush right. Nothing is wrapped or cut, so that every digit can be copied."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'>' if k in right else '<'}{width}" for k, width in enumerate(widths)]
    return [(" " * gap).join(map(format, row, formats)).rstrip() for row in rows]
