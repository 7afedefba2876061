"""From the user's settings to the filter's `Spec`, with the components that they ask for."""

from collections.abc import Iterator

from sgdlm.config import FADE_DAYS, Config
from sgdlm.filter.components.common_volatility import CommonVolatility
from sgdlm.filter.components.heavy_tails import HeavyTails
from sgdlm.filter.components.latent_factors import LatentFactors
from sgdlm.filter.components.market_parent import MarketParent
from sgdlm.filter.components.reselection import Reselection
from sgdlm.filter.components.series_volatility import SeriesVolatility
from sgdlm.filter.spec import Average, Component, Discounts, ParentChoice, Spec
from sgdlm.model.constants import FOR_LEVELS, Constants
from sgdlm.model.shocks import CommonLaw

_LAGS_OF_LEVELS = 0.9995  # their discount where delta_phi is open; stores rely on it


def specify(config: Config, constants: Constants | None = None) -> Spec:
    """`config` is resolved, with its files read. `constants` are a store's own; a new one takes today's."""
    config = config.expanded()
    filled = dict(config)  # The preset leaves no None in what is taken from here.
    levels = config.values == "levels"
    constants = (constants or (FOR_LEVELS if levels else Constants())) if filled["factors"] else None
    components = tuple(_components(config, constants))
    discounts = Discounts(filled["delta_phi"] or _LAGS_OF_LEVELS, filled["delta_gamma"], filled["beta"])
    named = config.parents if isinstance(config.parents, dict) else {}
    count = config.parents if isinstance(config.parents, int) else max(map(len, named.values()), default=0)
    return Spec(
        lags=config.lags,
        priors=filled["priors"],
        discounts=discounts,
        series_discounts={
            name: discounts._replace(**own) for name, own in filled["series_discounts"].items()
        },
        evolution=config.evolution or (),
        parents=ParentChoice(count, named, filled["parent_rule"], config.ridge, acyclic=levels),
        averages=(*(average for each in components for average in each.averages), *_sector_averages(config)),
        sums=config.aggregates,
        jump_limit=filled["jump_limit"],
        recouple=config.recouple,
        importance_draws=config.importance_draws,
        seed=config.seed,
        calendar=config.calendar or "",
        components=components,
        constants=constants._asdict() if constants else {},
    )


def _components(config: Config, constants: Constants | None) -> Iterator[Component]:
    """In the order in which they act. Released stores depend on it, and on the numbers given here."""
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
    if config.market:
        yield MarketParent()
    if config.factors and constants:
        sectors = [names for names in _sectors(config).values() if len(names) >= constants.fewest_in_sector]
        sector_of = {name: number for number, names in enumerate(sectors) for name in names}
        yield LatentFactors(config.factors, sector_of, constants)
        yield SeriesVolatility(constants)


def _sectors(config: Config) -> dict[str, frozenset[str]]:
    table = config.sectors if isinstance(config.sectors, dict) else {}
    return {
        sector: frozenset(name for name in table if table[name] == sector)
        for sector in sorted(set(table.values()))
    }


def _sector_averages(config: Config) -> list[Average]:
    """Without factors, a sector is a parent instead."""
    sectors = {} if config.factors else _sectors(config)
    return [Average(f"(sector) {sector}", names) for sector, names in sectors.items()]
