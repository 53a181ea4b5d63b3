"""A model as users hold it."""

from collections.abc import Mapping
from typing import Literal

from .parsed import ParsedModel


class Model:
    """Equations with their default values. Get one from `load_model` or `model_from_function`.

    Examples
    --------
    >>> import ecosweep as es
    >>> model = es.load_model("leslie-gower-effort")
    >>> model.states
    ('u', 'v', 'w')
    """

    def __init__(self, parsed: ParsedModel) -> None:
        self._parsed = parsed

    @property
    def name(self) -> str:
        """The name in the catalogue, or that of the file or the function."""
        return self._parsed.name

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, in the order that all results use."""
        return self._parsed.states

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the quantities that are computed from the states, such as the catch."""
        return tuple(self._parsed.outputs)

    @property
    def parameters(self) -> Mapping[str, float]:
        """The value of each parameter."""
        return self._parsed.parameters

    @property
    def initial(self) -> Mapping[str, float]:
        """The start of each state."""
        return self._parsed.initial

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """The lowest and the highest value of each state, with the domain applied."""
        return self._parsed.bounds

    @property
    def domain(self) -> Literal["nonnegative", "real"]:
        """Whether the states are populations, or may be negative."""
        return self._parsed.domain

    @property
    def presets(self) -> Mapping[str, Mapping[str, float]]:
        """The named sets of values."""
        return self._parsed.presets

    @property
    def text(self) -> str:
        """A model file that reads back as this model, before presets and changed values."""
        return self._parsed.text

    @property
    def description(self) -> str:
        """What the model is of."""
        return self._parsed.description

    @property
    def source(self) -> str:
        """Where the model was published."""
        return self._parsed.source

    def with_values(self, values: Mapping[str, float | str] | None = None, preset: str | None = None) -> "Model":
        """A copy with other values.

        Parameters
        ----------
        values : dict, optional
            New values by name. A state's name, or ``initial_NAME``, means its start.
        preset : str, optional
            One of `presets`, which is applied before `values`.

        Returns
        -------
        Model

        Examples
        --------
        >>> import ecosweep as es
        >>> es.load_model("leslie-gower-effort").with_values({"a1": 0.55}).parameters["a1"]
        0.55
        """
        return Model(self._parsed.with_values(values, preset))

    def __repr__(self) -> str:
        return repr(self._parsed)

    def _repr_html_(self) -> str:
        from .expressions.typesetting import model_html

        return model_html(self.name, self.text, self.parameters, self.initial)


def parsed_of(model: Model) -> ParsedModel:
    return model._parsed
