"""Drive the engine's filter and smoothers over a plan, and label what they give."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from sgdlm.errors import NumericalError, warn
from sgdlm.smc.bugs.monitors import Monitors
from sgdlm.smc.bugs.nodes import Node
from sgdlm.smc.bugs.ordering import Step
from sgdlm.smc.bugs.program import CELLS, Plan
from sgdlm.smc.bugs.statics import Statics
from sgdlm.smc.bugs.summaries import Layout, Summary
from sgdlm.smc.filtering.cloud import ArrayCloud, Generation, Settings
from sgdlm.smc.filtering.model import Arrays
from sgdlm.smc.filtering.smoothing import History, Smoother
from sgdlm.smc.inference.priors import Values

_LOWEST_ESS = 30


class Pass:
    """One run of the filter. It ends early if every particle is ruled out."""

    def __init__(self, plan: Plan, values: Values, settings: Settings) -> None:
        self.program, self._steps = plan.program([values]), plan.steps
        self._cloud = ArrayCloud(self.program, settings, summarise=False)
        self._spoilt: list[tuple[Node, float]] = []  # and the share of the weight that it cost

    def __iter__(self) -> Iterator[tuple[dict[str, Any], Generation]]:
        for t in range(len(self._steps)):
            before = self._cloud.generation().weights
            row = self._cloud.step(t, None)
            for node, lost in self.program.invalid:
                if share := lost.mean() if row["resampled"] else before @ lost:
                    self._spoilt.append((node, share))
                    if not row["ess"]:
                        raise node.not_a_number()
            yield row, self._cloud.generation()
            if not row["ess"]:
                return

    def fault(self) -> str:
        if not self._spoilt:
            return ""
        node, share = max(self._spoilt, key=lambda pair: pair[1])
        others = f", as are {len(self._spoilt) - 1:,} other nodes for fewer" * (len(self._spoilt) > 1)
        return f"{node.place} is not a number for {100 * share:.2g}% of the particles{others}"


def run_filter(
    plan: Plan,
    monitor: Monitors,
    settings: Settings,
    smooth: Smoother | None,
    new_summary: Callable[[bool], Summary],
) -> xr.Dataset:
    run, history, filtered, rows = Pass(plan, {}, settings), History(settings.seed), new_summary(False), []
    model, statics = run.program, Statics(plan)
    for t, (row, generation) in enumerate(run):
        rows.append(row)
        if not row["ess"]:
            last = plan.steps[t].blocks[-1]
            culprit = (last.observations or [last.node])[0].place
            advice = f"Check the data, or add particles. {statics.advice()}".strip()
            raise NumericalError(f"{culprit} rules out every particle. {advice}")
        statics.follow(t, generation)
        check_monitored(plan.steps[t], cells := model.monitor(t, generation.state), generation.weights)
        filtered.add(t, cells, generation.weights)
        if smooth:
            history.append(model, generation)
    layout = Layout(plan, monitor)
    results = {name: xr.Variable("step", [row[name] for row in rows]) for name in rows[0]}
    results |= {"log_likelihood": results["log_predictive"].sum()} | filtered.variables(layout, monitor, "")
    results |= {f"{name}_step": layout.arrange(name, layout.steps, []) for name in monitor}
    if smooth:
        smoothed = new_summary(True)
        for sample in history.smoothed(smooth):
            smoothed.add(sample.t, model.monitor(sample.t, sample.state), sample.weights)
        results |= smoothed.variables(layout, monitor, "smoothed_")
    sizes = ["ess", *(f"smoothed_{name}_ess" for name in monitor if smooth)]
    problems = _poor(results, sizes, settings, statics)
    if not (problems or smooth):
        problems += filter(None, [statics.early_summaries(monitor)])
    if fault := run.fault():
        problems.append(f"{fault}. Those got no weight, as if the model ruled them out.")
    for problem in problems:
        warn(problem)
    return xr.Dataset(results, layout.coordinates() | {"step": np.arange(len(rows))})


def diagnose(plan: Plan, values: Values, settings: Settings) -> list[str]:
    """Run the filter, and return the warnings about its particles that `run_filter` would give."""
    statics, sizes = Statics(plan), []
    for t, (row, generation) in enumerate(Pass(plan, values, settings)):
        sizes.append(row["ess"])
        if row["ess"]:
            statics.follow(t, generation)
    return _poor({"ess": xr.Variable("step", sizes)}, ["ess"], settings, statics)


def check_monitored(step: Step, monitored: Arrays, weights: np.ndarray) -> None:
    """Raise if a monitored cell is NaN. To drop its particle would make the posterior depend on monitors."""
    if monitored and math.isnan((cells := monitored[CELLS]).item(cells.argmax())):
        owners = [node for node in step.monitored for _ in np.ndindex(node.shape)]
        for column in np.flatnonzero(np.isnan(cells[weights > 0]).any(axis=0)):
            raise owners[column].not_a_number()


def _poor(
    results: dict[str, xr.Variable], names: list[str], settings: Settings, statics: Statics
) -> list[str]:
    if complaint := statics.complaint():
        return [complaint]
    problems = []
    for name in names:
        sizes = results[name].values
        if (poor := sizes[sizes < min(_LOWEST_ESS, settings.particles / 2)]).size:
            advice = "more particles" if name == "ess" else "more particles, backward smoothing or PIMH"
            problems.append(
                f"{name} is under {_LOWEST_ESS} in {poor.size:,} of {sizes.size:,} places, and falls to "
                f"{poor.min():.1f}: estimates there are poor. Use {advice}. {statics.advice()}".strip()
            )
    return problems
