"""Equally weighted draws of one day's posterior, by resampling its importance sample."""

from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field
from threadpoolctl import threadpool_limits

from sgdlm.arguments import Seed, checked
from sgdlm.config import Config
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.engines.streams import PRECISION, Stream, Variates
from sgdlm.errors import InputError, warn
from sgdlm.filter.recoupling import NaivePosterior
from sgdlm.filter.step import StepResult
from sgdlm.inputs.days import Day
from sgdlm.inputs.panel import day_of
from sgdlm.limits import MAX_DRAWN_VALUES
from sgdlm.model.arrays import Floats, Integers, Singles
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.stacks import root
from sgdlm.runs.origin import Forecasts
from sgdlm.runs.replay import Snapshot, close_of, replay_step
from sgdlm.smc.resampling.resample import resample

_UNWEIGHTED = 35 << 24  # purpose of the stream for series that learnt nothing
_BATCH_VALUES = 2**18
_FEW_DISTINCT = 0.1  # an ESS below this share of the draws gets a warning


@checked
def posterior(
    store: Forecasts,
    *,
    draws: Annotated[int, Field(ge=1)] = 1000,
    seed: Seed | None = None,
    as_of: Day | None = None,
) -> xr.Dataset:
    """Draw every series' coefficients and precision from one day's joint posterior.

    With factors, they describe what the factors leave, so not a drift or effect that series share.
    For levels, they describe the scaled errors that each series' trend, seasons and predictors leave.

    Parameters
    ----------
    store : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    draws : int, default 1000
        How many to resample from the day's importance sample.
    seed : int, optional
        The seed of a new importance sample. The default is the sample that the filter used.
    as_of : date or str, optional
        The day. The default is the store's last.

    Returns
    -------
    xarray.Dataset
        `precision` (draw, series), `coefficient` (draw, series, slot) of the parents that `parent` names,
        and `predictor_coefficient`. The attribute `ess` is the importance sample's effective size.

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> dict(sgdlm.posterior(forecasts, draws=500).coefficient.sizes)
    {'draw': 500, 'series': 12, 'slot': 10}
    """
    whole, rows = close_of(store, as_of)
    with threadpool_limits(1):
        previous, day = replay_step(whole, rows)
        naive, idle = day.naive, ~day.forecast.outcome.usable
        if draws * naive.prior.mean.size > MAX_DRAWN_VALUES:
            most = MAX_DRAWN_VALUES // naive.prior.mean.size
            raise InputError(f"draws: {draws:,} are too many for this store. Ask for {most:,} at most.")
        stream = naive.stream if seed is None else naive.stream._replace(seed=seed)
        chosen, ess = _choose(naive, stream, previous.config, draws)
        states, precision = _draws_of(naive.belief, stream, chosen)
        if idle.any():  # As in the filter, these keep their priors.
            apart = stream._replace(purpose=_UNWEIGHTED)
            states[:, idle], precision[:, idle] = _draws_of(naive.prior.take(idle), apart, np.arange(draws))
    if ess < _FEW_DISTINCT * draws:
        warn(
            f"on {day_of(day.state.time)} the importance sample is worth {ess:,.0f} draws, so these "
            f"{draws:,} repeat each other. Ask for fewer, or pool the draws of several seeds."
        )
    return _as_dataset(whole.dataset, previous, day, states, precision).assign_attrs(ess=ess)


def _choose(naive: NaivePosterior, stream: Stream, config: Config, draws: int) -> tuple[Integers, float]:
    """Resample the importance draws. Return the chosen ones' numbers, and the sample's effective size."""
    if config.recouple == "none" or naive.plan.acyclic:
        return np.arange(draws), float(draws)
    logs = CpuEngine().log_weights(naive.plan, naive.belief, stream, config.importance_draws)
    weights = np.exp(logs - logs.max())
    # Each day has its own uniforms.
    chosen = resample(weights, draws, "cutpoint", stream.seed ^ stream.moment)
    return chosen, float(weights.sum() ** 2 / (weights**2).sum())


def _draws_of(belief: NormalGamma, stream: Stream, numbers: Integers) -> tuple[Singles, Floats]:
    """Make the states (draws, m, p) and precisions (draws, m) of the draws with these numbers."""
    (series, size), factor = belief.mean.shape, root(belief.scale)
    states, precision = np.empty((len(numbers), series, size), np.float32), np.empty((len(numbers), series))
    batch = max(1, _BATCH_VALUES // belief.mean.size)
    for start in range(0, len(numbers), batch):
        rows = slice(start, start + batch)
        variates = Variates(stream, numbers[rows], series)
        gamma = np.exp(variates.log_gamma(0, PRECISION, belief.dof / 2))
        deviations = np.einsum("jab,djb->dja", factor, variates.normals(0, size))
        states[rows] = belief.mean + deviations / np.sqrt(gamma)[..., None]
        precision[rows] = gamma / belief.variance
    return states, precision


def _as_dataset(
    stored: xr.Dataset, previous: Snapshot, day: StepResult, states: Singles, precision: Floats
) -> xr.Dataset:
    state, graph = previous.state, previous.state.layout.graph
    others = stored["predictor"].values.tolist() if state.history.predictors.size else []
    predictors = ["level", *(f"lag_{lag + 1}" for lag in range(previous.config.lags)), *others]
    nodes = np.array([*(stored["node"].values.tolist() if "node" in stored.coords else []), ""], dtype=object)
    coefficients = states[..., len(predictors) :]
    coefficients[:, ~graph.filled] = np.nan
    first = 0 if state.values.intercept else 1  # Without a regressor, the level learns nothing.
    variables = {
        "coefficient": (("slot",), coefficients, "coefficient of the parent"),
        "predictor_coefficient": (
            ("predictor",),
            states[..., first : len(predictors)],
            "coefficient of the predictor",
        ),
        "precision": ((), precision, "reciprocal of the variance of the series' own error"),
    }
    return xr.Dataset(
        {
            name: (("draw", "series", *dims), values, {"long_name": text})
            for name, (dims, values, text) in variables.items()
        },
        coords={
            "series": np.array(state.member_names, dtype=object),
            "slot": np.arange(graph.slots),
            "predictor": np.array(predictors[first:], dtype=object),
            "parent": (("series", "slot"), nodes[state.layout.parents]),
            "time": day.state.time,
        },
    )
