"""Checks that every section of a model file needs."""

from collections.abc import Collection, Iterable
from typing import Any

from ...errors import InputError
from ..spelling import listed, plain_name, suggest


def section(value: Any, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{place} must be a table, with one name = value on each line below its heading.")
    table: dict[str, Any] = {}
    for key, item in value.items():
        if plain_name(key) in table:
            raise InputError(
                f"{place}: '{key}' is another spelling of '{plain_name(key)}', which is given too. Keep one."
            )
        table[plain_name(key)] = item
    return table


def refuse_unknown(keys: Iterable[str], known: Collection[str], kind: str) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"unknown {kind} '{key}'.{suggest(key, known)} The {kind}s are: {listed(known)}.")
