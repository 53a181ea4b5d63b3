"""Equilibria, stability maps and trajectories of population models, for millions of parameter sets.

The names exported here are the public interface. The subpackages are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .errors import InputError
from .version import __version__ as __version__

if _TYPE_CHECKING:
    from .analyses.bifurcations.diagram import bifurcations
    from .analyses.devices.listing import devices
    from .analyses.harvest.optimize import optimize
    from .analyses.stability.analyze import analyze
    from .analyses.trajectories.simulate import simulate
    from .kernels.backends.tracing import model_from_function
    from .models.files.loading import load_model
    from .models.model import Model
    from .storage.queries.following import follow
    from .storage.queries.query import query
    from .storage.reading import open_store
    from .studies.plotting import plot
    from .studies.report.page import report
    from .studies.sensitivity.sensitivity import sensitivity
    from .studies.study.study import study
    from .sweeps.sweep import sweep

__all__ = [
    "InputError",
    "Model",
    "analyze",
    "bifurcations",
    "devices",
    "follow",
    "load_model",
    "model_from_function",
    "open_store",
    "optimize",
    "plot",
    "query",
    "report",
    "sensitivity",
    "simulate",
    "study",
    "sweep",
]

# Imported on first use, so that reading a store never pays for JAX.
_HOMES = {
    "Model": ".models.model",
    "analyze": ".analyses.stability.analyze",
    "bifurcations": ".analyses.bifurcations.diagram",
    "devices": ".analyses.devices.listing",
    "follow": ".storage.queries.following",
    "load_model": ".models.files.loading",
    "model_from_function": ".kernels.backends.tracing",
    "open_store": ".storage.reading",
    "optimize": ".analyses.harvest.optimize",
    "plot": ".studies.plotting",
    "query": ".storage.queries.query",
    "report": ".studies.report.page",
    "sensitivity": ".studies.sensitivity.sensitivity",
    "simulate": ".analyses.trajectories.simulate",
    "study": ".studies.study.study",
    "sweep": ".sweeps.sweep",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
