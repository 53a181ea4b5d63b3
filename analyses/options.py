"""Settings as they arrive from flags, sweep files and keywords, checked against the fields of an options class."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import wraps
from inspect import signature
from os import PathLike, fspath
from types import UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from ..errors import InputError
from ..models.spelling import suggest
from ..models.values import finite_number, whole_number
from .ranges import axis_values

Options = TypeVar("Options")
Names = str | Iterable[str] | Mapping[str, Any]  # "a,b", a list, or a dict that stands for "x=10,y=2"
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def option_type(options: type, name: str) -> Any:
    """The field's type, without its `| None`."""
    hint = get_type_hints(options)[name]
    return get_args(hint)[0] if get_origin(hint) in (UnionType, Union) else hint


def _converted(value: Any, wanted: Any, place: str) -> Any:
    if wanted is float:
        return finite_number(value, place)
    if wanted is int:
        return whole_number(value, place)
    if wanted == tuple[float, ...]:
        return tuple(axis_values(value, place).tolist()) if not (isinstance(value, tuple) and not value) else ()
    if wanted == tuple[str, ...] and isinstance(value, Iterable):
        value = [f"{key}={item}" for key, item in value.items()] if isinstance(value, Mapping) else value
        items = value.split(",") if isinstance(value, str) else value
        return tuple(dict.fromkeys(text for item in items if (text := str(item).strip())))
    if get_origin(wanted) is Literal:
        if value not in get_args(wanted):
            raise InputError(f"{place}: '{value}' is not one of {', '.join(get_args(wanted))}.")
        return value
    if wanted is str and isinstance(value, str | PathLike):
        return fspath(value)
    if wanted is bool and isinstance(value, bool):
        return value
    raise InputError(f"{place}: give {'true or false' if wanted is bool else 'text'}, not {value!r}.")


def check_known(given: Iterable[str], known: Iterable[str], place: str = "") -> None:
    known = list(known)
    for key in given:
        if key not in known:
            hint = suggest(key, known) or f" The settings are: {', '.join(known)}."
            raise InputError(f"{place}there is no setting '{key}'.{hint}")


def converted(options: type, given: Mapping[str, Any], place: str = "") -> dict[str, Any]:
    """The values that the options class has fields for, each as its field's type."""
    known = [field.name for field in fields(options) if given.get(field.name) is not None]
    return {key: _converted(given[key], option_type(options, key), place + key) for key in known}


def build_options(options: type[Options], given: Mapping[str, Any], place: str = "") -> Options:
    """The options, from values that may still be text. None stands for the default."""
    check_known(given, (field.name for field in fields(options)), place)  # pyright: ignore[reportArgumentType]
    return options(**converted(options, given, place))


def keywords_checked(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For a public function: a keyword that it does not take is bad input, and gets the nearest one suggested."""
    known = list(signature(function).parameters)

    @wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        check_known(keywords, known)
        return function(*args, **keywords)

    return checked


def given_among(arguments: Mapping[str, Any], *options: type) -> dict[str, Any]:
    """Those of a public function's `locals()` that are fields of the options classes, and are not None."""
    names = (field.name for cls in options for field in fields(cls))
    return {name: arguments[name] for name in names if arguments.get(name) is not None}
