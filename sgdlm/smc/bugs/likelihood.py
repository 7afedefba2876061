"""A model's likelihood at many values of its parameters.

A step costs Python the same for a hundred particles as for thousands, so the filters of a batch run as one:
each set of values has its own row of particles, which is weighed and resampled apart.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from sgdlm.model.arrays import Floats
from sgdlm.smc.bugs.filtering import Pass, check_monitored
from sgdlm.smc.bugs.monitors import Monitors
from sgdlm.smc.bugs.program import CELLS, Plan
from sgdlm.smc.bugs.statics import Statics
from sgdlm.smc.bugs.summaries import Layout
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.cloud_kernels import resample_rows
from sgdlm.smc.filtering.model import Arrays, State, take
from sgdlm.smc.inference.likelihood import Estimate, Likelihood
from sgdlm.smc.inference.priors import Values
from sgdlm.smc.resampling.kernels import make_scratch
from sgdlm.smc.streams import PROPOSAL, generator

_BATCH_PARTICLES = 16_000  # More would leave the processor's cache.


@dataclass(eq=False)
class PlanLikelihood(Likelihood):
    plan: Plan
    monitor: Monitors
    fingerprint: int = 0
    recompile: Callable[[Values], Plan] | None = None  # for a scan of values that the data block reads

    fewest_particles = 100

    @property
    def advice(self) -> str:
        return Statics(self.plan).advice()

    def plan_at(self, values: Values) -> Plan:
        return self.recompile(values) if self.recompile else self.plan

    def batch_size(self, particles: int) -> int:
        return max(1, _BATCH_PARTICLES // particles)

    def estimate(self, values: Values, settings: Settings) -> Estimate:
        run = Pass(self.plan_at(values), values, settings)
        return Estimate(sum(row["log_predictive"] for row, _ in run), {}, run.fault())

    @np.errstate(all="ignore")
    def estimate_batch(self, batch: Sequence[Values], settings: Settings, paths: bool) -> list[Estimate]:
        count = settings.particles if self.plan.steps[0].blocks else 1
        program, rng = self.plan.program(batch), generator(settings.seed, PROPOSAL)
        log_weights, totals, faults = np.zeros((len(batch), count)), np.zeros(len(batch)), [""] * len(batch)
        chosen = settings.for_kernels
        scratch, ancestors = tuple(make_scratch(count, count)), np.empty(log_weights.shape, np.int32)
        state: State = None
        history = []
        for t in range(len(self.plan.steps)):
            rows = None
            if t and resample_rows(chosen, t, np.exp(log_weights), log_weights, totals, scratch, ancestors):
                rows = ancestors.astype(np.intp).ravel()
                state = take({number: state[number] for number in self.plan.steps[t - 1].carried}, rows)
            state, gain = program.step(rng, t, state, None, log_weights.size)
            for node, lost in program.invalid:
                had_weight = (log_weights > -np.inf) & (totals[:, None] > -np.inf)
                for row in np.flatnonzero((lost.reshape(-1, count) & had_weight).any(axis=1)):
                    faults[row] = faults[row] or f"{node.place} is not a number."
            if gain is not None:
                _reweigh(log_weights, gain.reshape(-1, count), totals)
            if paths:
                history.append((program.monitor(t, state), rows))
        totals += logsumexp(log_weights, axis=1) - math.log(count)
        drawn = self._paths(history, rng.gumbel(log_weights).argmax(axis=1), count, totals > -np.inf)
        return list(map(Estimate, totals.tolist(), drawn, faults))

    def _paths(
        self, history: list[tuple[Arrays, np.ndarray | None]], ends: np.ndarray, count: int, alive: np.ndarray
    ) -> list[Arrays]:
        """Return each row's monitored cells, end to end, along the ancestors of one of its particles."""
        rows, parts = ends + count * np.arange(len(ends)), []
        for step, (monitored, ancestors) in reversed(list(zip(self.plan.steps, history, strict=False))):
            if monitored:
                cells = monitored[CELLS]
                parts.append(cells[rows * len(cells) // (count * len(ends))])
                check_monitored(step, {CELLS: parts[-1]}, alive)
            rows = rows if ancestors is None else ancestors[rows]
        return [{CELLS: path} for path in np.hstack(parts[::-1])] if parts else [{}] * len(ends)

    def label(self, draws: xr.Dataset) -> xr.Dataset:
        layout, cells = Layout(self.plan, self.monitor), np.empty((0, *draws["accepted"].shape))
        if CELLS in draws:
            cells, draws = np.moveaxis(draws[CELLS].values, -1, 0), draws.drop_dims("time")
        paths = {name: layout.arrange(name, cells, ["chain", "draw"], "value") for name in self.monitor}
        draws = draws.assign(paths).assign_coords(layout.coordinates()).transpose("chain", "draw", ...)
        own = (axis for axis in draws.dims if axis not in draws.coords and axis != "draw")
        return draws.assign_coords({axis: np.arange(1, draws.sizes[axis] + 1) for axis in own})


def _reweigh(log_weights: Floats, gain: Floats, totals: Floats) -> None:
    """Add `gain`, and move each row's largest log weight into `totals`. A dead row's total stays -inf."""
    log_weights += gain
    best = log_weights.max(axis=1)
    log_weights -= best[:, None]
    if (dead := ~np.isfinite(best)).any():
        log_weights[dead], best[dead] = 0, -np.inf
    totals += best
