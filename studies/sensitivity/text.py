"""Sensitivities as a table."""

from collections.abc import Iterator, Mapping
from typing import Any

from ...analyses.text import Result, table

TITLES = {"elasticity": "elasticities", "sobol": "Sobol indices", "prcc": "partial rank correlations"}
RANKED_BY = {"elasticity": "elasticity", "sobol": "total", "prcc": "prcc"}


def ranked(result: Mapping[str, Any]) -> list[str]:
    """The parameters, the most important first."""
    entries, key = result["parameters"], RANKED_BY[result["method"]]
    return sorted(entries, key=lambda name: -round(abs(entries[name][key] or 0), 9))


def _cell(key: str, value: Any, method: str) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return f"{value[0]:.3f} to {value[1]:.3f}"
    return format(value, ".2g" if key in ("error", "p_value") else ".9g" if method == "elasticity" else ".4f")


class SensitivityResult(Result):
    def _lines(self) -> Iterator[str]:
        followed = f" at the equilibrium '{self['follow']}'" * bool(self["follow"])
        if self["method"] == "elasticity":
            yield f"{self['model']}: elasticities of {self['of']} = {self['value']:.10g}{followed}"
        else:
            title = TITLES[self["method"]]
            yield f"{self['model']}: {title} of {self['of']}{followed}, from {self['samples']:,} samples"
        entries = self["parameters"]
        keys = [key for key in dict.fromkeys(key for entry in entries.values() for key in entry) if key != "exact"]
        ranges = {
            name: f"{low:g} to {high:g}" + " (log)" * (self["scales"][name] == "log")
            for name, (low, high) in self["ranges"].items()
        }
        heads = ["95% interval" if key.endswith("_interval") else key.replace("_", "-") for key in keys]
        rows = [
            [
                name,
                *[ranges.get(name, "")] * bool(ranges),
                *(_cell(k, entries[name].get(k), self["method"]) for k in keys),
            ]
            for name in ranked(self)
        ]
        yield from table([["parameter", *["range"] * bool(ranges), *heads], *rows])
        yield from ["", *self["notes"]] if self["notes"] else []
