"""Old states made whole, and those of the market parent refitted."""

from dataclasses import replace

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.day import filter_day
from sgdlm.filter.membership import initial_state
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import Backlog, State
from sgdlm.filter.training import warm_up
from sgdlm.inputs.history import MarketHistory
from sgdlm.inputs.panel import Panel, dated, day_of
from sgdlm.inputs.spacing import Spacing
from sgdlm.inputs.status import Status
from sgdlm.inputs.trading_days import TradingDays
from sgdlm.model.arrays import Integers
from sgdlm.model.factors import surprise_of
from sgdlm.model.relations import Relations
from sgdlm.runs.settings import stored_config
from sgdlm.runs.stored_model import stored_panel, stored_spec
from sgdlm.store.saved_states import arrays_of, is_saved, restore_state, restored, state_arrays
from sgdlm.store.states import SavedState
from sgdlm.values.past_days import PastDays
from sgdlm.values.returns import Returns

RECENT_ROWS = 128  # that show a store's spacing and its series' trading days
_RELEASED_FACTOR_DOF = 5.0


def completed(
    state: SavedState, stored: xr.Dataset, rows: int, spacing: Spacing, from_prices: bool
) -> SavedState:
    """Add what the state after `rows` rows lacks."""
    added: dict[str, np.ndarray] = {}
    if "age" in state:  # A baseline has none.
        added |= {"pending": np.zeros(0), "forgetting": np.zeros(0, np.int64)}
        added |= arrays_of(Relations()) | arrays_of(Backlog(spanning=from_prices))
    if "record.trading.last" not in state:
        added |= {**arrays_of(spacing), **_trading_days(state, stored, rows, spacing, from_prices)}
    return added | dict(state)


def with_new_components(arrays: SavedState, stored: xr.Dataset) -> SavedState:
    """Start the components that released stores lack, and keep the factors' variances under lighter tails."""
    if "factors.variance" not in arrays or not (spec := stored_spec(stored, stored_config(stored))).quoting:
        return arrays
    released = spec.quoting._replace(factor_dof=_RELEASED_FACTOR_DOF)
    growth = surprise_of(np.ones(()), spec.quoting) / surprise_of(np.ones(()), released)
    scales = {key: growth * arrays[key] for key in ("factors.variance", "factors.long_run", "own.factor_eve")}
    new = [each for each in spec.components if each.part and not is_saved(each.part, arrays)]
    old = tuple(each for each in spec.components if each not in new)
    state = restore_state({**arrays, **scales}, replace(spec, components=old))
    for component in new:
        state = component.start(state, spec)
    return state_arrays(state)


def _trading_days(
    state: SavedState, stored: xr.Dataset, rows: int, spacing: Spacing, from_prices: bool
) -> SavedState:
    """Learn each series' trading days from the stored rows."""
    prices = state["record.prices"]
    # No row comes before the first state, so it learns its weekdays from those that follow.
    first = max(rows - RECENT_ROWS, 0)
    days = stored.isel(time=slice(first, rows or RECENT_ROWS), series=slice(len(prices)))
    times, observed, status = (days[name].values for name in ("time", "observed", "status"))
    # Format 1 has no return on the day after a gap, though the series had a price.
    priced = ~np.isnan(observed)
    priced[:-1] |= priced[1:] & from_prices
    priced[-1] |= ~np.isnan(prices) & (rows > 0)
    trading = TradingDays.blank(len(prices))
    for time, traded in zip(times, priced & (observed != 0), strict=True):
        trading = trading.with_moves(time, traded)
    move = np.nan_to_num([state["record.tape.recent"][-1], state["record.tape.size"]])
    trading = trading._replace(price=prices, move=move)
    if rows:
        last = np.where(priced.any(axis=0), times[::-1][priced[::-1].argmax(axis=0)], trading.last)
        missed = (times[:, None] > last) & (trading.open_on(times) | (not spacing.daily))
        fresh = ~np.isnan(observed) & (status & Status.STALE == 0)
        stillness = (fresh & (observed == 0)).sum(axis=0) / np.maximum(fresh.sum(axis=0), 1)
        trading = trading._replace(missed=missed.sum(axis=0), last=last, stillness=stillness)
    return arrays_of(trading)


def refitted(old: SavedState, previous: SavedState | None, stored: xr.Dataset) -> SavedState:
    """Return the new model's state on the day of `old`, from its `previous` one or else from training."""
    spec, engine = stored_spec(stored, stored_config(stored)), CpuEngine(None)
    # The history does not depend on the model, and has what no row holds: prices, and newcomers' pasts.
    history = restored(MarketHistory, old)
    history = history._replace(series=tuple(stored["series"].values[: len(history.series)].tolist()))
    with threadpool_limits(1):
        if previous is None:
            return state_arrays(_trained(history, old["layout.members"], stored.sizes["slot"], spec))
        state = restore_state(previous, spec)
        for close in stored_panel(stored, slice(state.age, int(old["age"])), state, spec):
            with dated(close.time):
                state, _ = filter_day(state, close, spec, engine)
    return state_arrays(state._replace(history=history))


def _trained(history: MarketHistory, members: Integers, slots: int, spec: Spec) -> State:
    """Train on the returns in the first state. Its `slots` stay, because the stored rows have them."""
    values, past = Returns(), history.returns.astype(float)
    state = initial_state(values, history, members, past, spec, slots)
    if spec.priors == "paper":
        return state
    # The training days' dates and predictors were not kept.
    days = np.busday_offset(day_of(history.time), range(1 - len(past), 1), "backward", history.week)
    listed = np.logical_or.accumulate(~np.isnan(past)).sum(axis=1)
    predictors, marks = np.zeros((len(past), *history.predictors.shape)), np.zeros(past.shape, np.int64)
    training = Panel(
        days.astype("datetime64[ns]"), history.series, listed, past, past, (), predictors, marks, 0 * listed
    )
    return warm_up(state, training, PastDays(values, history, past, past), spec, CpuEngine(None))
