"""A baseline's state as the named arrays that its store keeps. A released key never changes."""

from sgdlm.evaluation.baselines.day import BaselineState
from sgdlm.evaluation.baselines.dcc import Dcc
from sgdlm.evaluation.baselines.ewma import Ewma, HeavyEwma
from sgdlm.evaluation.baselines.garch import Garch
from sgdlm.evaluation.baselines.garch_dcc import GarchDcc
from sgdlm.evaluation.baselines.wishart import Wishart
from sgdlm.inputs.history import MarketHistory
from sgdlm.store.saved_states import STORED_KEYS, Keys, arrays_of, restored
from sgdlm.store.states import SavedState

_EWMA_KEYS = {
    "squares": "model.squares",
    "weights": "model.weights",
    "products": "model.products",
    "loadings": "model.loadings",
}
BASELINE_KEYS: Keys = {
    **STORED_KEYS,
    BaselineState: {"members": "members", "history": MarketHistory},
    Ewma: _EWMA_KEYS,
    HeavyEwma: _EWMA_KEYS,
    GarchDcc: {"copula_scores": "model.copula_scores", "margins": Garch, "dependence": Dcc},
    Garch: {
        "returns": "model.garch.returns",
        "parameters": "model.garch.parameters",
        "variance": "model.garch.variance",
        "fitted_on": "model.garch.fitted_on",
        "fitted_moves": "model.garch.fitted_moves",
    },
    Dcc: {
        "residuals": "model.dcc.residuals",
        "target": "model.dcc.target",
        "products": "model.dcc.products",
        "age": "model.dcc.age",
    },
    Wishart: {
        "level": "model.level",
        "level_scale": "model.level_scale",
        "covariance": "model.covariance",
        "dof": "model.dof",
        "delta": "model.delta",
        "beta": "model.beta",
    },
}


def baseline_arrays(state: BaselineState) -> SavedState:
    return arrays_of(state, BASELINE_KEYS) | arrays_of(state.model, BASELINE_KEYS)


def restore_baseline(arrays: SavedState, model: type) -> BaselineState:
    return restored(BaselineState, arrays, BASELINE_KEYS, model=restored(model, arrays, BASELINE_KEYS))
