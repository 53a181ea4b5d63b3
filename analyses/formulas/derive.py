"""The formulas in one notation."""

from functools import partial
from typing import Any, Literal

from ...models.parsed import ParsedModel
from ..stability.analyze import analyze
from .report import TIME_LIMIT, derive_formulas


def formulas(
    model: ParsedModel, notation: Literal["text", "latex"] = "text", time_limit: float = TIME_LIMIT, **options: Any
) -> Any:
    return getattr(derive_formulas(model, partial(analyze, **options), time_limit), notation)
