"""From the user's settings to the filter's `Spec`, with the components that they ask for."""

from collections.abc import Iterable, Iterator, Sequence

from sgdlm.config import FADE_DAYS, Config
from sgdlm.errors import InputError
from sgdlm.filter.components.common_volatility import CommonVolatility
from sgdlm.filter.components.heavy_tails import HeavyTails
from sgdlm.filter.components.market_parent import MarketParent
from sgdlm.filter.components.reselection import Reselection
from sgdlm.filter.spec import Average, Component, Discounts, ParentChoice, Spec


def specify(config: Config) -> Spec:
    """`config` has had its files read."""
    config = config.expanded()
    filled = dict(config)  # The preset leaves no None in what is taken from here.
    components = tuple(_components(config))
    discounts = Discounts(filled["delta_phi"], filled["delta_gamma"], filled["beta"])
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
        parents=ParentChoice(count, named, filled["parent_rule"], config.ridge),
        averages=(*(average for each in components for average in each.averages), *_sectors(config)),
        sums=config.aggregates,
        jump_limit=filled["jump_limit"],
        recouple=config.recouple,
        importance_draws=config.importance_draws,
        seed=config.seed,
        components=components,
    )


def _components(config: Config) -> Iterator[Component]:
    """In the order in which they act. Released stores depend on it."""
    if config.tail_dof:
        yield HeavyTails(config.tail_dof)
    if config.common_volatility:
        yield CommonVolatility()
    if config.reselect_days and isinstance(config.parents, int):
        yield Reselection(config.reselect_days, FADE_DAYS)
    if config.market:
        yield MarketParent()


def _sectors(config: Config) -> list[Average]:
    sectors = config.sectors if isinstance(config.sectors, dict) else {}
    return [
        Average(f"(sector) {sector}", frozenset(name for name in sectors if sectors[name] == sector))
        for sector in sorted(set(sectors.values()))
    ]


def check_names(series: Sequence[str], config: Config) -> None:
    """Refuse settings that name what is not among `series`, the columns of the input."""

    def require(names: Iterable[str], known: set[str], place: str) -> None:
        for name in names:
            if name not in known:
                raise InputError(f"{place}: {name} is not a series of the input. Correct or remove it.")

    known = set(series)
    if taken := (known | set(config.aggregates)) & {average.name for average in specify(config).averages}:
        raise InputError(f"the name {taken.pop()} is that of a built-in average. Rename it.")
    if isinstance(config.sectors, dict) and not known & set(config.sectors):
        raise InputError("sectors: it names none of the input's series. Check the file.")
    require(config.series_discounts, known, "series_discounts")
    for name, holdings in config.portfolios.items():
        require(holdings, known, f"portfolio {name}")
        if not name or not any(holdings.values()):
            raise InputError(f"portfolio {name!r} needs a name, and a weight that is not zero.")
    for name, members in config.aggregates.items():
        require(members, known, f"aggregate {name}")
        if name in known or not any(members.values()):
            raise InputError(
                f"aggregate {name} needs a name that no series has, and a weight that is not zero."
            )
    for child, parents in config.parents.items() if isinstance(config.parents, dict) else ():
        require([child], known, "parents")
        require(parents, known | set(config.aggregates), f"parents of {child}")
        alone = [
            name
            for name in parents
            if {child} == {k for k, w in config.aggregates.get(name, {}).items() if w}
        ]
        if child in parents or alone:
            raise InputError(f"parents: {child} is its own parent. Remove that entry.")
        if len(set(parents)) < len(parents):
            raise InputError(f"parents: {child} has the same parent twice. Remove one.")
