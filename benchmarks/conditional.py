"""Scenarios beside real days: the stocks given the market's return, and the others given one stock's fall."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.common import TRAINING_DAYS, WARM_UP_DAYS, Day, Options, load_returns, print_header, print_row
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.filter.day import filter_day
from sgdlm.inputs.panel import Close
from sgdlm.queries.drawing import request_from
from sgdlm.queries.scenarios import OutOfReachError, under_scenario
from sgdlm.runs.replay import Snapshot
from sgdlm.runs.specification import specify
from sgdlm.values.kinds import MARKET

_WORST_DAYS = 20
_FALLS = np.log(0.75), np.log(0.85)
_STORM = 0.015  # the market's daily deviation
_SAMPLED_FALLS, _DRAWS = 60, 2000


def _closes(options: Options, draws: int) -> Iterator[tuple[Snapshot, Close]]:
    """Yield each close with the day after it. One pass is far quicker than a query's replay for each."""
    day = Day.prepare(load_returns(options.prices)).changed(recouple="analytic", draws=draws)
    origin = Snapshot(day.state, day.config, specify(day.config), CpuEngine())
    for close in day.later:
        yield origin, close
        origin = origin._replace(state=filter_day(origin.state, close, origin.spec, origin.engine)[0])


def _given_the_market(options: Options) -> None:
    """How often stocks fall in their 95% intervals, given only the market's return of that day."""
    rows, times = [], []
    for origin, close in _closes(options, 512):
        outcome = close.observed[origin.state.layout.members]
        request, attrs = under_scenario(request_from(origin), origin, {MARKET: outcome.mean()}, None)
        draws = origin.engine.forecast(request.plan, request.task, request.draws)[0]
        low, high = np.quantile(draws, [0.025, 0.975], axis=1, method="weibull")
        rows.append(
            (outcome.mean(), ((low < outcome) & (outcome < high)).mean(), attrs["ess"] / draws.shape[1])
        )
        times.append(close.time)
    market, inside, shares = np.transpose(rows)
    years, order = np.array(times).astype("datetime64[Y]"), np.argsort(market)
    groups = {"All": order, "The market's worst": order[:_WORST_DAYS], "Its best": order[-_WORST_DAYS:]}
    print_header("Days", "Count", "Inside", "Least effective sample")
    for name, days in (groups | {year: np.flatnonzero(years == year) for year in np.unique(years)}).items():
        print_row(name, len(days), f"{inside[days].mean():.1%}", f"{shares[days].min():.0%}")


def _falls(returns: pd.DataFrame) -> pd.DataFrame:
    """List each stock's large falls, with the other stocks' mean log-return on the day.

    A day counts once for each stock that fell, or crashes would be too rare among the falls. A storm is told
    from the days before, since the model cannot know more.
    """
    stormy = returns.mean(axis=1).pow(2).ewm(alpha=0.06).mean().to_numpy() > _STORM**2
    values = returns.to_numpy()
    rows, stocks = np.nonzero((_FALLS[0] <= values) & (values <= _FALLS[1]))
    fall = values[rows, stocks]
    falls = {
        "close": returns.index[rows - 1],
        "stock": returns.columns[stocks],
        "fall": fall,
        "others": (values.sum(axis=1)[rows] - fall) / (values.shape[1] - 1),
        "market": np.where(stormy[rows - 1], "Storm", "Calm"),
    }
    return pd.DataFrame(falls)[rows >= TRAINING_DAYS + WARM_UP_DAYS]


def _others_given(origin: Snapshot, fall: pd.Series) -> tuple[float, float]:
    """Draw as `sgdlm.simulate` does: the others' mean, and whether its 90% interval holds the real one."""
    try:
        request, _ = under_scenario(request_from(origin), origin, {fall["stock"]: fall["fall"]}, None)
    except OutOfReachError:
        return np.nan, np.nan
    draws = origin.engine.forecast(request.plan, request.task, request.draws)[0]
    others = np.delete(draws, origin.state.member_names.index(fall["stock"]), axis=0).mean(axis=0)
    return others.mean(), 0.05 < np.mean(others < fall["others"]) < 0.95


def _mean_and_error(values: pd.Series, days: pd.Series) -> str:
    """The falls of one day share their outcome, so the error counts them together."""
    error = np.linalg.norm((values - values.mean()).groupby(days).sum()) / len(values)
    return f"{values.mean():.2%} ± {2 * error:.2%}"


def _given_one_fall(options: Options) -> None:
    every = _falls(load_returns(options.prices).to_pandas())
    sampled = every.sample(frac=1, random_state=0).groupby("market").head(_SAMPLED_FALLS)
    sampled = sampled.assign(mean=np.nan, inside=np.nan)
    for origin, _ in _closes(options, _DRAWS):
        for label, fall in sampled[sampled["close"] == origin.state.time].iterrows():
            sampled.loc[label, ["mean", "inside"]] = np.array(_others_given(origin, fall), dtype=float)
    print("\nThe others' mean return when one stock fell 15% to 25%; ± is two standard errors.")
    print_header(
        "Market", "Falls", "Real", "Sampled", "Refused", "Real", "Model", "Model less real", "Inside its 90%"
    )
    for market, falls in every.groupby("market"):
        sample = sampled[sampled["market"] == market]
        met = sample.dropna()
        print_row(
            market,
            len(falls),
            _mean_and_error(falls["others"], falls["close"]),
            len(sample),
            len(sample) - len(met),
            f"{met['others'].mean():.2%}",
            f"{met['mean'].mean():.2%}",
            _mean_and_error(met["mean"] - met["others"], met["close"]),
            f"{met['inside'].mean():.0%}",
        )


def main(options: Options) -> None:
    _given_the_market(options)
    _given_one_fall(options)
