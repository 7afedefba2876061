"""Check a new store's settings: the series that they name, and the time that their graph will take."""

from collections.abc import Iterable, Sequence

from sgdlm.config import Config
from sgdlm.cores import usable_cores
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.plan import Plan
from sgdlm.errors import InputError, warn
from sgdlm.runs.specification import sector_averages

_MULTIPLY_ADDS_A_SECOND = 2e10  # of one core, on a large dense tail
_SLOW_SECONDS, _HOPELESS_SECONDS = 30, 900
# Below this a series' share of the elimination is no more than in the graphs of the paper's study.
_ORDINARY_FILL = 5_000


def check_names(series: Sequence[str], config: Config) -> None:
    """Check the names in the settings against `series`, the columns of the input."""

    def require(names: Iterable[str], known: set[str], place: str) -> None:
        for name in names:
            if name not in known:
                raise InputError(f"{place}: {name} is not a series of the input. Correct or remove it.")

    known = set(series)
    if taken := (known | set(config.aggregates)) & {average.name for average in sector_averages(config)}:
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


def check_cost(plan: Plan, config: Config) -> None:
    """Warn of a slow graph, and refuse a hopeless one unless a GPU or a cluster is to run it."""
    cores = config.threads or usable_cores()
    rate = _MULTIPLY_ADDS_A_SECOND * cores
    # Sweeps may spare the forecasts their elimination, but nothing spares the importance draws.
    least = plan.cycles.multiply_adds * config.importance_draws * (config.recouple == "importance") / rate
    seconds = least + plan.multiply_adds * config.draws * config.horizon / rate
    if seconds < _SLOW_SECONDS or plan.multiply_adds < _ORDINARY_FILL * plan.graph.series:
        return
    message = (
        f"the parent graph fills in: {plan.tail:,} rows become dense, and a draw takes "
        f"{plan.multiply_adds:.1e} multiply-adds. That can be {seconds / 60:,.1f} minutes a day on {cores} "
        "cores. Use fewer --parents, parent_rule 'correlation', --recouple analytic or fewer "
        "--importance-draws and --draws; or a GPU or --scheduler."
    )
    elsewhere = config.scheduler or (config.device != "cpu" and device_count())
    if least > _HOPELESS_SECONDS and not elsewhere:
        raise InputError(message)
    warn(message)
