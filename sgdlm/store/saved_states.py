"""A state as the named arrays that a store keeps.

The keys are part of the store's format, so they are spelt out here and never taken from the code's names.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdlm.filter.components.common_volatility import VolatilityLevel
from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.components.follower_tails import TailScores
from sgdlm.filter.components.market_breaks import MarketRivals
from sgdlm.filter.components.market_law import MarketScores
from sgdlm.filter.components.reselection import PhaseOut
from sgdlm.filter.components.seasonal_volatility import Surprises
from sgdlm.filter.components.series_volatility import SeriesState
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Backlog, Layout, State
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.screening import RecentReturns
from sgdlm.inputs.spacing import Clock, Spacing
from sgdlm.inputs.trading_days import TradingDays
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.jumps import Doubts
from sgdlm.model.leads import Leads
from sgdlm.model.levels.structure import Belief, Law
from sgdlm.model.relations import Relations
from sgdlm.store.states import SavedState
from sgdlm.values.level_model import LevelModel, LevelSpec, SeriesLevels
from sgdlm.values.levels import Levels
from sgdlm.values.returns import Returns

# For each type: the key of each field that is an array or a number, and the type of each that has fields.
Keys = Mapping[type, Mapping[str, str | type]]

# A released key never changes.
STORED_KEYS: Keys = {
    MarketHistory: {
        "time": "record.time",
        "series": "record.series",
        "returns": "record.history",
        "prices": "record.prices",
        "predictors": "record.predictors",
        "predictor_squares": "record.predictor_squares",
        "recent": RecentReturns,
        "spacing": Spacing,
        "trading": TradingDays,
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
    Returns: {},
    Levels: {"model": LevelModel},
    LevelModel: {
        "known": "levels.known",
        "clock": Clock,
        "form": LevelSpec,
        "law": Law,
        "belief": Belief,
        "own": SeriesLevels,
    },
    Clock: {"week": "levels.clock.week", "origin": "levels.clock.origin", "spacing": Spacing},
    LevelSpec: {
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
    SeriesLevels: {
        "power": "levels.power",
        "unit": "levels.unit",
        "seen": "levels.seen",
        "cycle": "levels.cycle",
        "missed": "levels.missed",
        "naive": "levels.naive",
        "step": "levels.step",
    },
    State: {
        "lags": "lags",
        "age": "age",
        "pending": "pending",
        "forgetting": "forgetting",
        "history": MarketHistory,
        "layout": Layout,
        "prior": NormalGamma,
        "relations": Relations,
        "backlog": Backlog,
    },
    Relations: {
        "followers": "followers.series",
        "weights": "followers.weights",
        "optimism": "followers.optimism",
        "floor": "followers.floor",
        "since": "followers.since",
        "leads": Leads,
        "lean": "lean",
    },
    Leads: {"weights": "leads.weights", "loadings": "leads.loadings"},
    Backlog: {
        "mean": "accrued",
        "variance": "backlog.variance",
        "shared": "backlog.shared",
        "passed": "backlog.passed",
        "unchanged": "backlog.unchanged",
        "spanning": "backlog.spanning",
    },
    MarketScores: {"variance": "market.variance", "laws": "market.laws", "leans": "market.leans"},
    TailScores: {"scores": "tails.scores", "scales": "tails.scales"},
    MarketRivals: {
        "evidence": "market.evidence",
        "days": "market.days",
        "total": "market.total",
        "first_noise": "market.first_noise",
        "first_factors": "market.first_factors",
    },
    Surprises: {
        "time": "season.time",
        "past": "season.past",
        "products": "season.products",
        "squares": "season.squares",
        "noise": "season.noise",
    },
    Doubts: {
        "jump": "doubts.jump",
        "moves": "doubts.moves",
        "chance": "doubts.chance",
        "variance": "doubts.variance",
        "undone": "doubts.undone",
        "jumps": "doubts.jumps",
    },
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
        "previous": "own.eve",
        "previous_factors": "own.factor_eve",
    },
}


def state_arrays(state: State) -> SavedState:
    return {
        key: values
        for part in (state, state.values, *state.parts.values())
        for key, values in arrays_of(part).items()
    }


def restore_state(arrays: SavedState, spec: Spec) -> State:
    parts = {each.part: restored(each.part, arrays) for each in spec.components if each.part}
    return restored(State, arrays, values=restored(spec.values, arrays), parts=parts)


def is_saved(part: type, arrays: SavedState) -> bool:
    return all(key in arrays for key in STORED_KEYS[part].values())


def arrays_of(value: object, keys: Keys = STORED_KEYS) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for field, key in keys[type(value)].items():
        part = getattr(value, field)
        arrays |= {key: np.asarray(part)} if isinstance(key, str) else arrays_of(part, keys)
    return arrays


def restored(kind: type, arrays: SavedState, keys: Keys = STORED_KEYS, **others: Any) -> Any:
    """Rebuild a value of this type. `others` are those of its fields that have no key."""
    fields = {
        field: _plain(arrays[key]) if isinstance(key, str) else restored(key, arrays, keys)
        for field, key in keys[kind].items()
    }
    return kind(**fields, **others)


def _plain(array: np.ndarray) -> Any:
    if array.dtype.kind != "U":
        return array[()]
    return tuple(array.tolist()) if array.ndim else array.item()
