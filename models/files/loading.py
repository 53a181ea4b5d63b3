"""Finds a model by its catalogue name or its path."""

import os
from collections.abc import Mapping
from pathlib import Path

from ...errors import InputError
from ..equalities import check_equalities
from ..model import Model, parsed_of
from ..parsed import ParsedModel
from ..spelling import listed, suggest
from ..values import located
from .text_files import read_text
from .toml_reader import model_from_text

ModelSource = Model | ParsedModel | str | os.PathLike[str]


def catalogue() -> dict[str, Path]:
    """The files of the models that come with the package, by name."""
    return {path.stem: path for path in sorted((Path(__file__).parents[1] / "catalogue").glob("*.toml"))}


def load_model(model: ModelSource, preset: str | None = None, values: Mapping[str, float | str] | None = None) -> Model:
    """Read a model from the catalogue or from a file.

    Parameters
    ----------
    model : str, path or Model
        A name from the catalogue, or the path of a TOML file or of XPPAUT's ``.ode`` file.
    preset : str, optional
        One of the model's named sets of values.
    values : dict, optional
        Values that replace the model's and the preset's. A state's name means its start.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ecosweep as es
    >>> es.load_model("leslie-gower-effort", values={"u": 2}).initial["u"]
    2.0
    """
    return Model(read_model(model, preset, values))


def read_model(
    model: ModelSource, preset: str | None = None, values: Mapping[str, float | str] | None = None
) -> ParsedModel:
    """As `load_model`, in the form that the analyses and the kernels take."""
    if isinstance(model, Model):
        model = parsed_of(model)
    if not isinstance(model, ParsedModel):
        path = _find(model)
        text = read_text(path)
        if path.suffix.lower() == ".ode":
            from ..xppaut.reader import convert_ode

            text = convert_ode(text, path)
        model = model_from_text(text, path.stem, str(path), path.parent)
        with located(str(path)):
            check_equalities(model, refuse=path.suffix.lower() != ".ode")
    return model.with_values(values, preset) if values or preset is not None else model


def _find(model: object) -> Path:
    if not isinstance(model, str | os.PathLike):
        advice = " Pass a function to model_from_function first." if callable(model) else ""
        raise InputError(f"a model is a catalogue name, a path or a Model, and not a {type(model).__name__}.{advice}")
    known, given = catalogue(), os.fspath(model)
    if isinstance(model, str) and model in known:
        return known[model]
    path = Path(os.path.expanduser(given))
    if os.path.exists(path):
        return path
    beside = (
        [str(file) for file in path.parent.glob(f"*{'.ode' if path.suffix == '.ode' else '.toml'}")]
        if os.path.isdir(path.parent)
        else []
    )
    raise InputError(
        f"'{given}' is neither a file nor a model of the catalogue.{suggest(given, [*known, *beside])}"
        f" The catalogue holds: {listed(known)}."
    )
