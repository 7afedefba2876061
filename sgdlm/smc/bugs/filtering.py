"""Drive the engine's filter and smoothers over a plan, and label what they give."""

import warnings
from collections.abc import Callable, Collection

import numpy as np
import xarray as xr

from sgdlm.errors import NumericalError, SgdlmWarning
from sgdlm.smc.bugs.program import Plan
from sgdlm.smc.bugs.summaries import Layout, Summary
from sgdlm.smc.filtering.cloud import ArrayCloud, Settings
from sgdlm.smc.filtering.smoothing import History

_LOWEST_ESS = 30


def run_filter(
    plan: Plan,
    monitor: Collection[str],
    settings: Settings,
    smooth: str | None,
    new_summary: Callable[[bool], Summary],
) -> xr.Dataset:
    model, history, filtered, rows = plan(), History(settings.seed), new_summary(False), []
    cloud = ArrayCloud(model, settings, summarise=False)
    for t, step in enumerate(plan.steps):
        rows.append(cloud.step(t, None))
        if not rows[-1]["ess"]:
            last = step.blocks[-1]
            culprit = (last.observations or [last.node])[0].place
            raise NumericalError(f"{culprit} rules out every particle. Check the data, or add particles.")
        generation = cloud.generation()
        filtered.add(t, model.monitor(t, generation.state), generation.weights)
        if smooth:
            history.append(model, generation)
    layout = Layout(plan, monitor)
    results = {name: xr.Variable("step", [row[name] for row in rows]) for name in rows[0]}
    results |= {"log_likelihood": results["log_predictive"].sum()} | filtered.variables(layout, monitor, "")
    results |= {f"{name}_step": layout.arrange(name, layout.steps, []) for name in monitor}
    if smooth:
        smoothed = new_summary(True)
        for sample in history.backward() if smooth == "backward" else history.genealogy():
            smoothed.add(sample.t, model.monitor(sample.t, sample.state), sample.weights)
        results |= smoothed.variables(layout, monitor, "smoothed_")
    _diagnose(results, ["ess", *(f"smoothed_{name}_ess" for name in monitor if smooth)], settings.particles)
    return xr.Dataset(results, layout.coordinates() | {"step": np.arange(len(rows))})


def _diagnose(results: dict[str, xr.Variable], names: list[str], particles: int) -> None:
    for name in names:
        sizes = results[name].values
        if (poor := sizes[sizes < min(_LOWEST_ESS, particles / 2)]).size:
            advice = "more particles" if name == "ess" else "more particles, backward smoothing or PIMH"
            warnings.warn(
                f"{name} is under {_LOWEST_ESS} in {poor.size:,} of {sizes.size:,} places, and falls to "
                f"{poor.min():.1f}: estimates there are poor. Use {advice}.",
                SgdlmWarning,
                stacklevel=4,
            )
