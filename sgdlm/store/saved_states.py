"""A state as the named arrays that a store keeps.

The keys are part of the store's format, so they are spelt out here and never taken from the code's names.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdlm.evaluation.baselines.day import BaselineState
from sgdlm.evaluation.baselines.dcc import Dcc
from sgdlm.evaluation.baselines.ewma import Ewma, HeavyEwma
from sgdlm.evaluation.baselines.garch import Garch
from sgdlm.evaluation.baselines.garch_dcc import GarchDcc
from sgdlm.evaluation.baselines.wishart import Wishart
from sgdlm.filter.components.common_volatility import VolatilityLevel
from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.components.reselection import PhaseOut
from sgdlm.filter.components.series_volatility import SeriesState
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Layout, State
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.screening import RecentReturns
from sgdlm.inputs.spacing import Clock, Spacing
from sgdlm.inputs.trading_days import TradingDays
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.levels.structure import Belief, Law
from sgdlm.store.states import SavedState
from sgdlm.values.levels import Form, Levels, Own

_EWMA_KEYS = {
    "squares": "model.squares",
    "weights": "model.weights",
    "products": "model.products",
    "loadings": "model.loadings",
}
# For each type, its fields that are arrays or numbers, and their keys. A released key never changes.
STORED_KEYS: Mapping[type, Mapping[str, str]] = {
    MarketHistory: {
        "time": "record.time",
        "series": "record.series",
        "returns": "record.history",
        "prices": "record.prices",
        "predictors": "record.predictors",
        "predictor_squares": "record.predictor_squares",
    },
    RecentReturns: {
        "returns": "record.tape.recent",
        "absent": "record.tape.absent",
        "flat": "record.tape.flat",
        "moves": "record.tape.moves",
        "variance": "record.tape.variance",
        "size": "record.tape.size",
        "duplicate": "record.tape.duplicate",
    },
    Spacing: {"name": "record.spacing.name", "anchor": "record.spacing.anchor"},
    TradingDays: {
        "moves": "record.trading.moves",
        "seen": "record.trading.seen",
        "missed": "record.trading.missed",
        "last": "record.trading.last",
        "price": "record.trading.price",
        "move": "record.trading.move",
        "stillness": "record.trading.stillness",
    },
    Levels: {"known": "levels.known"},
    Clock: {"week": "levels.clock.week", "origin": "levels.clock.origin"},
    Form: {
        "periods": "levels.form.periods",
        "predictor_scale": "levels.form.predictor_scale",
        "burn_in": "levels.form.burn_in",
        "usual_discounts": "levels.form.usual_discounts",
        "usual_damping": "levels.form.usual_damping",
        "usual_scale": "levels.form.usual_scale",
        "usual_power": "levels.form.usual_power",
    },
    Law: {"discounts": "levels.discounts", "damping": "levels.damping", "first_scale": "levels.first_scale"},
    Belief: {"mean": "levels.mean", "scale": "levels.scale", "innovation": "levels.innovation"},
    Own: {
        "power": "levels.power",
        "unit": "levels.unit",
        "seen": "levels.seen",
        "cycle": "levels.cycle",
        "missed": "levels.missed",
        "naive": "levels.naive",
        "step": "levels.step",
    },
    State: {"lags": "lags", "age": "age", "accrued": "accrued", "forgetting": "forgetting"},
    Layout: {
        "members": "layout.members",
        "active": "layout.active",
        "quota": "layout.quota",
        "parents": "layout.parents",
        "weights": "layout.weights",
    },
    NormalGamma: {
        "mean": "prior.mean",
        "scale": "prior.scale",
        "dof": "prior.dof",
        "variance": "prior.variance",
    },
    VolatilityLevel: {"log": "log_level"},
    PhaseOut: {"leaving": "leaving"},
    FactorState: {
        "loadings": "factors.loadings",
        "columns": "factors.columns",
        "information": "factors.information",
        "taper": "factors.taper",
        "usual": "factors.usual",
        "coefficients": "factors.coefficients",
        "coefficient_scale": "factors.coefficient_scale",
        "lags": "factors.lags",
        "variance": "factors.variance",
        "long_run": "factors.long_run",
        "products": "factors.products",
    },
    SeriesState: {
        "level": "own.level",
        "rivals": "own.rivals",
        "error": "own.error",
        "eve": "own.eve",
        "factor_eve": "own.factor_eve",
    },
    BaselineState: {"members": "members"},
    Ewma: _EWMA_KEYS,
    HeavyEwma: _EWMA_KEYS,
    GarchDcc: {"copula_scores": "model.copula_scores"},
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
_ZERO_IF_NOT_STORED = {"accrued": np.zeros(0), "forgetting": np.zeros(0, np.int64)}


def state_arrays(state: State) -> SavedState:
    # Format 1 has these two whether or not the model uses them.
    idle = VolatilityLevel(0.0), PhaseOut(np.zeros(state.layout.parents.shape, dtype=bool))
    parts = state, state.layout, state.prior, *idle, *state.parts.values()
    arrays = _arrays(*_history_parts(state.history), *parts)
    return {key: values for key, values in arrays.items() if key not in _ZERO_IF_NOT_STORED or values.any()}


def restore_state(arrays: SavedState, spec: Spec) -> State:
    return _restore(
        State,
        {**_ZERO_IF_NOT_STORED, **arrays},
        history=_history(arrays),
        layout=_restore(Layout, arrays),
        prior=_restore(NormalGamma, arrays),
        parts={each.part: _restore(each.part, arrays) for each in spec.components if each.part},
    )


def baseline_arrays(state: BaselineState) -> SavedState:
    model = state.model
    parts = (model.margins, model.dependence) if isinstance(model, GarchDcc) else ()
    return _arrays(*_history_parts(state.history), state, model, *parts)


def restore_baseline(arrays: SavedState, model: type) -> BaselineState:
    kinds = {"margins": Garch, "dependence": Dcc} if model is GarchDcc else {}
    parts = {field: _restore(kind, arrays) for field, kind in kinds.items()}
    return _restore(BaselineState, arrays, history=_history(arrays), model=_restore(model, arrays, **parts))


def _history_parts(history: MarketHistory) -> list[object]:
    parts: list[object] = [history, history.recent]
    if history.trading:
        parts += [history.spacing, history.trading]
    if levels := history.levels:
        parts += [levels, levels.clock, levels.form, levels.law, levels.belief, levels.own]
    return parts


def _levels(arrays: SavedState, spacing: Spacing) -> Levels:
    kinds = {"form": Form, "law": Law, "belief": Belief, "own": Own}
    parts: dict[str, Any] = {name: _restore(kind, arrays) for name, kind in kinds.items()}
    return _restore(Levels, arrays, clock=_restore(Clock, arrays, spacing=spacing), **parts)


def _history(arrays: SavedState) -> MarketHistory:
    spacing, trading = Spacing(), None
    if STORED_KEYS[TradingDays]["last"] in arrays:
        name, anchor = _restore(Spacing, arrays)
        spacing, trading = Spacing(str(name), int(anchor)), _restore(TradingDays, arrays)
    recent = _restore(RecentReturns, arrays)
    levels = _levels(arrays, spacing) if STORED_KEYS[Levels]["known"] in arrays else None
    history = _restore(MarketHistory, arrays, recent=recent, spacing=spacing, trading=trading, levels=levels)
    return history._replace(series=tuple(history.series.tolist()))


def _arrays(*values: object) -> SavedState:
    return {
        key: np.asarray(getattr(value, field))
        for value in values
        for field, key in STORED_KEYS[type(value)].items()
    }


def _restore(kind: type, arrays: SavedState, **nested: Any) -> Any:
    return kind(**{field: arrays[key][()] for field, key in STORED_KEYS[kind].items()}, **nested)
