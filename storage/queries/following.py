"""Following one equilibrium across a sweep by what it is, since its slot changes from point to point."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...models.results import regime
from ...models.values import located
from ..contents import Source
from ..metadata import flags_of

if TYPE_CHECKING:
    import xarray

SLOT = "slot"
_VERDICTS = {"stable": 1, "unstable": 0}


@dataclass(frozen=True)
class Description:
    """An equilibrium by its verdict, by the states present in it, or by both."""

    verdict: int | None
    present: tuple[bool, ...] | None

    @classmethod
    def read(cls, text: str, states: Sequence[str], variables: Collection[Any]) -> "Description":
        """From words such as "stable u+v+w", "u+v", "extinct" or "unstable"."""
        first, _, rest = text.strip().partition(" ")
        is_verdict = first in _VERDICTS and (first not in states or rest.strip()[:1] not in ("", "+"))
        verdict, names = (_VERDICTS[first], rest) if is_verdict else (None, text)
        with located(f"the equilibrium to follow, '{text}'"):
            needed = ["stable"] * is_verdict + ["equilibrium"] * bool(names.strip() or not is_verdict)
            for name in needed:
                if name not in variables:
                    raise InputError(f"the store has no variable {name}. Run the stability analysis and keep it.")
            if "equilibrium" not in needed:
                return cls(verdict, None)
            indices = regime.states_in(names, states)
        return cls(verdict, tuple(i in indices for i in range(len(states))))

    def matches(self, values: Callable[[str], Any]) -> Any:
        """For each slot, whether it holds such an equilibrium. `values` gives NumPy or dask arrays by name."""
        found = True if self.verdict is None else values("stable") == self.verdict
        if self.present is not None:
            states = values("equilibrium")
            for i, present in enumerate(self.present):  # an absent state is exactly 0, and NaN passes neither test
                found = found & (abs(states[..., i]) > 0 if present else states[..., i] == 0)
        return found


def follow(source: Source, equilibrium: str, rank: int = 0) -> "xarray.Dataset":
    """Follow one equilibrium across a sweep, by what it is.

    Parameters
    ----------
    source : str, path or xarray.Dataset
        A store, or what `sweep` or `open_store` returned.
    equilibrium : str
        ``"stable"`` or ``"unstable"``, the states present in it, or both: ``"stable u+v+w"``.
    rank : int, optional
        Which one to take where several fit, counted from 0 in the order of the slots.

    Returns
    -------
    xarray.Dataset
        The sweep's results with no dimension ``slot``, read when they are used. ``n_matching`` counts the equilibria
        that fit. Where none does, the variables hold what an unused slot holds: NaN for numbers.

    Examples
    --------
    >>> import ecosweep as es
    >>> result = es.sweep("leslie-gower-effort", {"a1": [0.5, 0.6]})
    >>> es.follow(result, "stable u+v+w")["n_matching"].values.tolist()
    [1, 0]
    """
    import xarray

    from ..reading import open_store

    dataset = open_store(source) if isinstance(source, str | os.PathLike) else source
    if rank < 0:
        raise InputError(f"rank is {rank}. Count the matching equilibria from 0.")
    if SLOT not in dataset.dims:
        raise InputError("There are no equilibria to follow. Run the sweep with the stability analysis.")
    states = dataset["state"].values.tolist() if "state" in dataset.coords else []
    description = Description.read(equilibrium, states, dataset.data_vars)
    dims = (*dataset["status"].dims, SLOT)
    fits = xarray.Variable(dims, description.matches(lambda name: dataset[name].transpose(*dims, ...).data))
    fits = fits & (dataset["status"].variable != 0)
    chosen = fits & (fits.cumsum(SLOT) == rank + 1)
    followed = {"n_matching": fits.sum(SLOT).astype(np.int16)}
    followed["n_matching"].attrs = {"long_name": f"number of equilibria that are {equilibrium}"}
    for name, array in dataset.data_vars.items():
        if SLOT in array.dims:
            unused = next((code for code, words in flags_of(array.attrs).items() if words == "unused"), -1)
            followed[str(name)] = xarray.apply_ufunc(
                _pick,
                array.variable,
                chosen,
                kwargs={"fill": np.nan if array.dtype.kind == "f" else unused},
                input_core_dims=[[SLOT], [SLOT]],
                dask="parallelized",
                output_dtypes=[array.dtype],
                keep_attrs="override",
            )
    return dataset.assign(followed).drop_vars(SLOT, errors="ignore")


def _pick(values: np.ndarray, chosen: np.ndarray, fill: float) -> np.ndarray:
    picked = np.take_along_axis(values, chosen.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
    return np.where(chosen.any(axis=-1), picked, fill).astype(values.dtype)
