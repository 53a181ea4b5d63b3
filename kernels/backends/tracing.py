"""Models written as Python functions. A function is traced once and becomes a model file like any other."""

import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...errors import InputError
from ...models.equalities import check_equalities
from ...models.expressions import tree
from ...models.expressions.evaluation import evaluate
from ...models.files.data_reader import written_out
from ...models.files.sections import refuse_unknown
from ...models.files.toml_reader import check_name, model_from_text
from ...models.files.toml_writer import model_text
from ...models.model import Model
from ...models.parsed import ParsedModel
from ...models.spelling import listed, plain_name, suggest
from ...models.values import finite_number, interval, located
from .primitives import as_nodes
from .unrolling import Unroller

Function = Callable[[Any, Any, Any], Any]

_CHECKED_POINTS = 32
# The function and its translation may add in different orders, and use different libraries' elementary functions.
_AGREEMENT = 1e-9  # relative to the largest term of any sum in the expression
_FLUSHED = np.finfo(float).tiny  # XLA flushes smaller numbers to zero


def model_from_function(
    f: Function,
    initial: Mapping[str, float],
    parameters: Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    domain: str = "nonnegative",
    bounds: Mapping[str, tuple[float, float]] | None = None,
    outputs: Mapping[str, Function] | None = None,
    pulses: Mapping[str, Mapping[str, Any]] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Model:
    """Make a model of a function that is written with `jax.numpy`.

    Parameters
    ----------
    f : callable
        ``f(t, state, parameters)`` returns the rates: an array, a list or a tuple in the order of the states, or a
        dict by state. ``jnp.interp`` on long constant arrays becomes a table of data.
    initial : dict
        The start of each state, in the order of the array ``state``.
    parameters : dict, optional
        The defaults of the dict that `f` receives. The entries of an array ``A`` become the parameters ``A_0_0``,
        ``A_0_1`` and so on.
    name : str, optional
        The default is the function's name.
    domain : str, optional
        ``"nonnegative"`` for populations, or ``"real"``.
    bounds : dict, optional
        ``(low, high)`` for some of the states.
    outputs : dict, optional
        Functions with the arguments of `f` that each return one number, such as the catch.
    pulses : dict, optional
        For each pulse a dict with the keys of a file's ``[pulses.NAME]``: ``set``, and one of ``every`` (with
        ``first``), ``at`` and ``when``. A value is a number, an expression as text, or a function with the arguments
        of `f`. ``set`` is a dict of such values by state, or one function that returns the new states as `f` does.
    labels : dict, optional
        What figures and tables call some of the names.

    Returns
    -------
    Model

    Examples
    --------
    >>> import ecosweep as es
    >>> def stock(t, state, p):
    ...     return p["r"] * state * (1 - state / 100)
    >>> cull = {"every": 1, "set": {"N": lambda t, state, p: (1 - p["h"]) * state[0]}}
    >>> es.model_from_function(stock, {"N": 50}, {"r": 0.5, "h": 0.3}, pulses={"cull": cull})
    Model stock
      N' = r*N*(1 - N/100)
      pulse cull, every 1 from t = 1: N -> (1 - h)*N
      parameters: r = 0.5, h = 0.3
      initial: N = 50
    """
    title = name or getattr(f, "__name__", "model").replace("<lambda>", "model")
    parameters, outputs = _named(parameters, "parameters"), _named(outputs, "outputs")
    with located(title), jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        starts = {key: finite_number(value, f"initial['{key}']") for key, value in _named(initial, "initial").items()}
        if not starts or not all(map(callable, [f, *outputs.values()])):
            raise InputError("give a function, a dict of the states with their starts, and functions as outputs.")
        entries, defaults = _scalar_parameters(parameters)
        states = [plain_name(state) for state in starts]

        schedules = _pulse_sections(pulses, list(starts))
        parts = {f"the output '{key}'": g for key, g in outputs.items()} | dict(_functions_in(schedules, "pulses"))

        def everything(t: Any, state: Any, values: dict[str, Any]) -> jax.Array:
            given = _Parameters(values)
            rates = _rates(f(t, state, given), list(starts))
            return jnp.stack([*rates, *(_scalar(g(t, state, given), what) for what, g in parts.items())])

        unroller = Unroller(states, taken={*states, *defaults, *outputs})
        nodes = _unrolled(everything, states, entries, unroller)
        traced = dict(zip(map(id, parts.values()), nodes[len(states) :], strict=True))
        sections = {
            "domain": str(domain),
            "equations": dict(zip(states, nodes, strict=False)),
            "parameters": defaults,
            "initial": starts,
            "outputs": {key: traced[id(g)] for key, g in outputs.items()},
            "bounds": {k: interval(v, f"bounds['{k}']", open_ended=True) for k, v in _named(bounds, "bounds").items()},
            "pulses": _as_sections(schedules, traced, "pulses"),
            "labels": {key: str(label) for key, label in _named(labels, "labels", reserved=True).items()},
            "data": {table.name: written_out(table) for table in unroller.tables},
        }
        text = model_text(sections, taken=unroller.taken)
    model = model_from_text(text, title)
    with located(title), jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        check_equalities(model, ["eq"])  # JAX's own functions, such as //, test with !=
        roots = [*model.rates, *model.outputs.values(), *nodes[len(states) + len(outputs) :]]
        _check_agreement(model, dict(zip([*map(repr, states), *parts], roots, strict=True)), everything, entries)
    return Model(model)


class _Parameters(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise InputError(f"it asks for the parameter {key!r}, which has no default.{suggest(str(key), self)}")


jax.tree_util.register_pytree_node(
    _Parameters,
    lambda p: (list(p.values()), tuple(p)),
    lambda keys, leaves: _Parameters(zip(keys, leaves, strict=True)),
)


def _named(values: Mapping[str, Any] | None, what: str, reserved: bool = False) -> dict[str, Any]:
    if values is not None and not (isinstance(values, Mapping) and all(isinstance(key, str) for key in values)):
        raise InputError(f"{what} must be a dict whose keys are names, such as {{'x': ...}}.")
    for key in () if reserved else values or {}:
        check_name(plain_name(key), f"{what}['{key}']")
    return dict(values or {})


def _pulse_sections(pulses: Mapping[str, Any] | None, states: list[str]) -> dict[str, Any]:
    """The pulses, where a `set` that is one function has become one for each state."""

    def new_value(change: Function, state: str, *arguments: Any) -> Any:
        if not isinstance(result := change(*arguments), Mapping):
            return _rates(result, states)[states.index(state)]
        refuse_unknown(result, states, "state")
        return result.get(state, arguments[1][states.index(state)])

    sections = {}
    for key, pulse in _named(pulses, "pulses", reserved=True).items():
        if not isinstance(pulse, Mapping):
            raise InputError("give each pulse a name and a dict, as in {'cull': {'every': 1, 'set': {'N': '0.7*N'}}}.")
        sections[key] = dict(pulse)
        if callable(change := pulse.get("set")):
            sections[key]["set"] = {state: partial(new_value, change, state) for state in states}
    return sections


def _functions_in(value: Any, place: str) -> Iterator[tuple[str, Function]]:
    if callable(value):
        yield place, value
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _functions_in(item, f"{place}[{key!r}]")


def _as_sections(value: Any, traced: Mapping[int, tree.Node], place: str) -> Any:
    """What a file would hold: trees in place of the functions, and plain numbers and lists."""
    if isinstance(value, Mapping):
        items = {str(key): _as_sections(item, traced, f"{place}[{key!r}]") for key, item in value.items()}
        changed = {key: item for key, item in items.items() if item is not tree.name(plain_name(key))}
        return changed if place.endswith("['set']") and changed else items
    if callable(value) or isinstance(value, str):
        return traced.get(id(value), value)
    return [_as_sections(item, traced, place) for item in value] if np.iterable(value) else finite_number(value, place)


def _scalar_parameters(parameters: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The names of each parameter's entries, in its shape, and the default of each name."""
    labels, defaults = {}, {}
    for key, value in parameters.items():
        entries = np.array(value, dtype=object)
        labels[key] = np.empty(entries.shape, dtype=object)
        for index in np.ndindex(entries.shape):
            label = labels[key][index] = "_".join([plain_name(key), *map(str, index)])
            if label in defaults:
                raise InputError(f"two parameters are both called '{label}'. Rename one.")
            defaults[label] = finite_number(entries[index], f"the parameter '{label}'")
    return labels, defaults


def _rates(result: Any, states: list[str]) -> list[jax.Array]:
    if isinstance(result, Mapping):
        if set(result) != set(states):
            raise InputError(f"it returns rates for {listed(map(str, result))}, but the states are {listed(states)}.")
        result = [result[state] for state in states]
    elif result is None:
        raise InputError("it returns nothing. Return the rates, in the order of the states.")
    elif not isinstance(result, list | tuple):
        result = list(jnp.atleast_1d(result))
    if len(result) != len(states):
        raise InputError(f"it returns {len(result)} rate(s) for the states {listed(states)}. Return one for each.")
    return [_scalar(rate, f"the rate of '{state}'") for state, rate in zip(states, result, strict=True)]


def _scalar(value: Any, what: str) -> jax.Array:
    array = jnp.asarray(value)
    if array.size != 1 or jnp.iscomplexobj(array):
        raise InputError(f"{what} is an array of shape {array.shape} and type {array.dtype}. Return one real number.")
    return array.reshape(()).astype(float)


def _unrolled(
    function: Function, states: list[str], labels: dict[str, np.ndarray], unroller: Unroller
) -> list[tree.Node]:
    names = (np.array("t", dtype=object), np.array(states, dtype=object), labels)
    try:
        program = jax.make_jaxpr(function)(*jax.tree.map(lambda leaf: np.ones(leaf.shape), names))
    except InputError:
        raise
    except Exception as error:
        raise InputError(_explain(error)) from error
    operands = [np.asarray(np.frompyfunc(tree.name, 1, 1)(leaf), dtype=object) for leaf in jax.tree.leaves(names)]
    (nodes,) = unroller.run(program, operands)
    if unroller.rounded_constants:
        warnings.warn(
            f"The function uses a constant that was made in single precision, {unroller.rounded_constants[0]!r}."
            " Make constants with numpy.array, or inside the function, to keep all their digits.",
            stacklevel=3,
        )
    return list(as_nodes(nodes))


def _explain(error: Exception) -> str:
    libraries = (*jax.__path__, *np.__path__, __file__)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f"line {frames[-1].lineno} of {frames[-1].filename}: " if frames else ""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return f"{place}Python's if, and, or, min and max cannot look at a traced value. Use jnp.where or jnp.minimum."
    if isinstance(error, jax.errors.JAXTypeError):
        return f"{place}a traced value is used as a plain number. Use jax.numpy in place of math, numpy and float()."
    cause = str(error).partition("\n")[0].rstrip(".")
    return f"{place}calling it as f(t, state, parameters) raises {type(error).__name__}: {cause}."


def _check_agreement(
    model: ParsedModel, named: Mapping[str, tree.Node], function: Function, labels: dict[str, np.ndarray]
) -> None:
    """Compares the model, as read back from its text, with the function at points around the defaults."""
    random = np.random.default_rng(0)
    values = {
        key: (default or 1.0) * random.lognormal(size=_CHECKED_POINTS)
        for key, default in {"t": 1.0, **model.parameters, **model.initial}.items()
    }
    for state, (low, high) in model.bounds.items():
        values[state] = np.clip(values[state] * random.choice([1, -1 if low < 0 else 1], _CHECKED_POINTS), low, high)

    def gathered(names: np.ndarray) -> np.ndarray:
        return np.array([values[key] for key in names.flat]).T.reshape(_CHECKED_POINTS, *names.shape)

    arguments = values["t"], gathered(np.array(model.states)), {key: gathered(names) for key, names in labels.items()}
    expected = np.asarray(jax.jit(jax.vmap(function))(*arguments)).T
    roots = list(named.values())
    terms = [arg for node in tree.walk(roots) if node.op in ("add", "sub") for arg in node.args]
    found = dict(zip([*roots, *terms], evaluate([*roots, *terms], values, np), strict=True))
    for label, root, wanted in zip(named, roots, expected, strict=True):
        scale = np.abs(wanted)
        for node in tree.walk([root]):
            if node in found:
                scale = np.maximum(scale, np.nan_to_num(np.abs(found[node]), posinf=0))
        with np.errstate(invalid="ignore"):
            agrees = (np.abs(found[root] - wanted) <= _AGREEMENT * scale + _FLUSHED) | ~np.isfinite(wanted)
        if not agrees.all():
            point = int(np.argmin(agrees))
            raise InputError(
                f"the function gives {wanted[point]:.12g} for {label} at a point where its traced program gives"
                f" {np.broadcast_to(found[root], wanted.shape)[point]:.12g}. Make it depend on its arguments alone,"
                " or write the model as a file."
            )
        if not np.isfinite(wanted).any() and root.op == "number":
            raise InputError(f"the function gives {wanted[0]} for {label} everywhere. Check its indices.")
