"""Issue each close's forecast, and score it at the next."""

import numpy as np

from sgdlm.analysis.horizons import longest_horizon
from sgdlm.analysis.summaries import average_transform, summarise, transform
from sgdlm.config import Config
from sgdlm.engines.base import Engine
from sgdlm.engines.threads import usable_cores
from sgdlm.filter.paths import draw_paths, min_variance_weights
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.io.schema import Row, Status
from sgdlm.model.arrays import Integers, Singles
from sgdlm.runs.holding_periods import HoldingPeriods, PastClose
from sgdlm.runs.portfolios import counted_as_cash, portfolio_returns, values_at_risk


class Forecaster:
    """Keeps the latest one-step draws until their outcome is known."""

    def __init__(
        self, config: Config, spec: Spec, engine: Engine, holding: HoldingPeriods | None = None
    ) -> None:
        self._holding = holding
        self._config, self._spec, self._engine = config, spec, engine
        self._issued: tuple[Singles, Integers] | None = None  # draws, and whose they are

    def _issues(self, state: State) -> bool:
        """The last members stay in the model when they are delisted, but get no forecasts."""
        listed = state.history.listed[state.layout.members].any()
        return bool(listed and state.time >= np.datetime64(self._config.forecast_from))

    def resume(self, state: State) -> None:
        """Make an earlier run's last draws again from their counters."""
        if self._issues(state):
            self._issued = self._draw(state, horizon=1)[0], state.layout.members

    def _draw(self, state: State, horizon: int) -> Singles:
        with np.errstate(over="ignore", invalid="ignore"):  # Paths that overflow are withheld.
            return draw_paths(state, self._spec, self._engine, horizon, self._config.draws)

    def complete(self, row: Row, state: State) -> Row:
        """Add to a day's row where its returns fell in yesterday's forecast, and today's forecast."""
        portfolios = self._config.portfolios
        if self._issued is not None:
            _add_transforms(row, *self._issued)
            if portfolios:
                members = self._issued[1]
                names, observed = [state.series[j] for j in members], row["observed"][members]
                row["portfolio_return"] = portfolio_returns(portfolios, names, observed)
                row["cash"] = counted_as_cash(portfolios, names, observed)
            self._issued = None
        if self._issues(state):
            row |= self._forecast(state)
        if self._holding:
            forecast = state.layout.members if self._issues(state) else state.layout.members[:0]
            row |= self._holding.returns(state.series, PastClose(row["observed"], forecast))
        if portfolios and state.time >= np.datetime64(self._config.forecast_from):
            means = row["forecast_mean"][0] if "forecast_mean" in row else np.full(len(state.series), np.nan)
            row["cash"] = row.get("cash", set()) | counted_as_cash(portfolios, state.series, means)
        return row

    def _forecast(self, state: State) -> Row:
        config, threads = self._config, self._config.threads or usable_cores()
        paths = self._draw(state, config.horizon)
        self._issued = paths[0] if len(paths) == 1 else paths[0].copy(), state.layout.members
        # A store's horizon cannot be changed, so the run carries on. The horizons left out are stored as NaN.
        paths = paths[: longest_horizon(paths, threads)]
        row: Row = {name: state.widen(values, axis=1) for name, values in summarise(paths, threads).items()}
        row["min_variance_weight"] = state.widen(min_variance_weights(state, self._spec))
        if len(paths) < config.horizon:
            row["longest_horizon"] = len(paths)
        if config.portfolios:
            row["value_at_risk"] = values_at_risk(config.portfolios, state.member_names, paths[0])
        if self._holding:
            row |= self._holding.values_at_risk(state.member_names, paths)
        return row


def _add_transforms(row: Row, draws: Singles, members: Integers) -> None:
    observed = row["observed"][members]
    row["pit"] = np.full(len(row["observed"]), np.nan)
    row["pit"][members] = transform(draws, observed)
    real = row["status"][members] & (Status.STALE | Status.DUPLICATE) == 0
    row["market_pit"] = average_transform(draws, np.where(real, observed, np.nan))
