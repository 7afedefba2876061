"""Telling before a run that its graph fills in too much."""

from sgdlm.config import Config
from sgdlm.engines.cuda.device import device_count
from sgdlm.engines.plan import Plan
from sgdlm.engines.threads import usable_cores
from sgdlm.errors import InputError, warn

_MULTIPLY_ADDS_A_SECOND = 2e10  # of one core, on a large dense tail
_SLOW_SECONDS, _HOPELESS_SECONDS = 30, 900
# Below this a series' share of the elimination is no more than in the graphs of the paper's study.
_ORDINARY_FILL = 5_000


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
