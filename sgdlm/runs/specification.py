"""From the user's settings to the specifications of the filter, with its components, and of the forecasts."""

from collections.abc import Iterator

import numpy as np

from sgdlm.config import FADE_DAYS, Config
from sgdlm.filter.components.common_volatility import CommonVolatility
from sgdlm.filter.components.follower_tails import FollowerTails
from sgdlm.filter.components.heavy_tails import HeavyTails
from sgdlm.filter.components.jump_doubt import JumpDoubt
from sgdlm.filter.components.latent_factors import LatentFactors
from sgdlm.filter.components.market_breaks import MarketBreaks
from sgdlm.filter.components.market_law import MarketLaw
from sgdlm.filter.components.reselection import Reselection
from sgdlm.filter.components.seasonal_volatility import SeasonalVolatility
from sgdlm.filter.components.series_volatility import SeriesVolatility
from sgdlm.filter.spec import Average, Component, Discounts, ParentChoice, Spec
from sgdlm.forecasts.probabilities import HOLDING_PERIODS
from sgdlm.forecasts.recorder import ForecastSpec
from sgdlm.model.constants import Constants
from sgdlm.model.shocks import CommonLaw
from sgdlm.values.choice import values_class
from sgdlm.values.kinds import kind_named

_LAG_DISCOUNT = 0.9995  # where delta_phi is left to each series' own trend; stores rely on it


def specify(config: Config, constants: Constants | None = None) -> Spec:
    """Specify the filter from resolved settings. `constants` are a store's own; a new one takes today's."""
    values = values_class(config)
    filled = dict(config)  # The preset leaves no None in what is taken from here.
    constants = (constants or values.kind.constants) if config.factors else None
    discounts = Discounts(filled["delta_phi"] or _LAG_DISCOUNT, filled["delta_gamma"], filled["beta"])
    named = config.parents if isinstance(config.parents, dict) else {}
    count = config.parents if isinstance(config.parents, int) else max(map(len, named.values()), default=0)
    return Spec(
        values=values,
        lags=config.lags,
        priors=filled["priors"],
        discounts=discounts,
        series_discounts={
            name: discounts._replace(**own) for name, own in filled["series_discounts"].items()
        },
        evolution=config.evolution or (),
        parents=ParentChoice(count, named, filled["parent_rule"], config.ridge, values.kind.acyclic_parents),
        averages=sector_averages(config),
        sums=config.aggregates,
        jump_limit=filled["jump_limit"],
        recouple=config.recouple,
        importance_draws=config.importance_draws,
        seed=config.seed,
        calendar=config.calendar or "",
        components=tuple(_components(config, constants)),
        constants=constants._asdict() if constants else {},
        quoting=constants if values.kind.quoted else None,
    )


def specify_forecasts(config: Config) -> ForecastSpec:
    kept = kind_named(config.values).variables
    periods = HOLDING_PERIODS if "holding_return" in kept else ()
    return ForecastSpec(
        first_close=np.datetime64(config.forecast_from),
        horizon=config.horizon,
        draws=config.draws,
        min_variance="min_variance_weight" in kept,
        portfolios=config.portfolios if "value_at_risk" in kept else {},
        holding_periods=tuple(period for period in periods if period <= config.horizon),
        sums=config.portfolios if "sum_mean" in kept else {},
    )


def _components(config: Config, constants: Constants | None) -> Iterator[Component]:
    """Yield them in the order in which they act. Stores depend on it, and on the numbers given here."""
    law, fading = CommonLaw(), (FADE_DAYS, 2, 3)
    if constants:
        law = CommonLaw(
            constants.common_dof,
            constants.common_gain,
            constants.common_persistence,
            constants.lasting_gain,
            constants.largest_level,
        )
        fading = constants.fade_days, constants.tolerated_rank, constants.most_leaving
    if config.tail_dof:
        yield HeavyTails(config.tail_dof)
    if config.common_volatility:
        yield CommonVolatility(law)
    if config.reselect_days and isinstance(config.parents, int):
        yield Reselection(config.reselect_days, *fading)
    if config.factors and constants:
        sectors = [names for names in _sectors(config).values() if len(names) >= constants.fewest_in_sector]
        sector_of = {name: number for number, names in enumerate(sectors) for name in names}
        yield LatentFactors(config.factors, sector_of, constants)
        yield SeriesVolatility(constants)
        if kind_named(config.values).quoted:
            yield from (each(constants) for each in (JumpDoubt, MarketLaw, SeasonalVolatility, MarketBreaks))
            if config.tail_dof:
                yield FollowerTails(config.tail_dof, constants)


def _sectors(config: Config) -> dict[str, frozenset[str]]:
    table = config.sectors if isinstance(config.sectors, dict) else {}
    return {
        sector: frozenset(name for name in table if table[name] == sector)
        for sector in sorted(set(table.values()))
    }


def sector_averages(config: Config) -> tuple[Average, ...]:
    """List the sectors that are parents. With factors none is, since each has a factor of its own."""
    sectors = {} if config.factors else _sectors(config)
    return tuple(Average(f"(sector) {sector}", names) for sector, names in sectors.items())
