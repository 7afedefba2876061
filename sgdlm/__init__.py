"""Joint forecasts of many time series with Simultaneous Graphical Dynamic Linear Models."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sgdlm.errors import InputError, SgdlmError, SgdlmWarning
from sgdlm.platforms import platform_refusal

if TYPE_CHECKING:
    from sgdlm import plots, smc
    from sgdlm.config import Config
    from sgdlm.evaluation.scores import evaluate
    from sgdlm.forecasts.weights import optimal_weights
    from sgdlm.inputs.quotes import read_returns
    from sgdlm.queries.counterfactual import counterfactual
    from sgdlm.queries.posterior import posterior
    from sgdlm.queries.revisions import as_issued, revisions
    from sgdlm.queries.risk import risk
    from sgdlm.queries.simulation import covariance, simulate
    from sgdlm.runs.update import run

__all__ = [
    "Config",
    "InputError",
    "SgdlmError",
    "SgdlmWarning",
    "as_issued",
    "counterfactual",
    "covariance",
    "evaluate",
    "optimal_weights",
    "plots",
    "posterior",
    "read_returns",
    "revisions",
    "risk",
    "run",
    "simulate",
    "smc",
]

if _refusal := platform_refusal():
    raise ImportError(_refusal)

# Zarr imports CuPy wherever it is installed, and CuPy fails to load if it cannot make its cache folder.
# Any folder that exists will do, as a cache in memory never uses it.
if "CUPY_CACHE_DIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
    os.environ.update(CUPY_CACHE_DIR=__path__[0], CUPY_CACHE_IN_MEMORY="1")

# Loaded on first use, so that `import sgdlm` and `sgdlm --help` are instant.
_HOMES = {
    "Config": "config",
    "as_issued": "queries.revisions",
    "counterfactual": "queries.counterfactual",
    "covariance": "queries.simulation",
    "evaluate": "evaluation.scores",
    "optimal_weights": "forecasts.weights",
    "posterior": "queries.posterior",
    "read_returns": "inputs.quotes",
    "revisions": "queries.revisions",
    "risk": "queries.risk",
    "run": "runs.update",
    "simulate": "queries.simulation",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("sgdlm")
    if name in ("plots", "smc"):
        return import_module(f"sgdlm.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'sgdlm' has no attribute {name!r}")
    return getattr(import_module(f"sgdlm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
