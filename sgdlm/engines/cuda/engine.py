"""Send a day's beliefs to the device, and bring back sums, summaries or forecast draws."""

import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count
from sgdlm.engines.cuda.batches import in_batches
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.elimination import DevicePlan, Elimination
from sgdlm.engines.cuda.launcher import Launcher, origin
from sgdlm.engines.cuda.occupancy import days_to_fill
from sgdlm.engines.cuda.samples import DeviceSample
from sgdlm.engines.cuda.simulation import Simulation
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK, ImportanceSums, Tally, moment_count

SOURCE = Path(__file__).with_name("kernels.cu")

# When parents change, one day's forecasts still use the old plan while the next is filtered with the new.
_PLANS_KEPT = 2


class CudaEngine(LocalEngine):
    """Works on the device that is current when it is made. Threads may share it."""

    overlaps = True

    def __init__(self) -> None:
        self._device = Device()
        self._cupy = self._device.cupy
        self._launch = Launcher(self._cupy, SOURCE)
        self._plans: dict[str, DevicePlan] = {}
        self._plans_lock = threading.Lock()
        self.description: str = self._device.description

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        series, states = task.prior.mean.shape
        resident = self._resident(plan)
        block_bytes = resident.block_bytes + 4 * BLOCK * (series * (states + 2) + 2)

        def sums() -> list[ImportanceSums]:
            work = partial(self._weigh, resident, task, self._update(task))
            return in_batches(self._device, draws, block_bytes, work, urgent=True)

        return ImportanceSums.pool(self._device.run(sums, urgent=True))  # The next day waits for these.

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        return self._device.run(partial(self._simulation(plan, task).on_host, draws))

    def sample(self, request: Request) -> Sample:
        draw = self._simulation(request.plan, request.task).on_device
        return DeviceSample(self._device, self._launch, draw, request)

    def days_at_once(self, request: Request, days: int) -> int:
        return days_to_fill(request)

    def _simulation(self, plan: Plan, task: ForecastTask) -> Simulation:
        return Simulation(self._device, self._launch, self._resident(plan), task)

    def _resident(self, plan: Plan) -> DevicePlan:
        """Keep hold of it until the work on it has finished, since another thread may drop it from here."""
        with self._plans_lock:
            resident = self._plans.pop(plan.key, None)
            resident = resident or self._device.run(partial(DevicePlan, self._device, plan))
            self._plans[plan.key] = resident
            if len(self._plans) > _PLANS_KEPT:
                del self._plans[next(iter(self._plans))]
            return resident

    def _update(self, task: ImportanceTask) -> list[Any]:
        """The naive posterior's mean, root and gamma shape, which stay on the device."""
        cupy, (series, states) = self._cupy, task.prior.mean.shape
        given = [self._device.upload(array, np.float64) for array in (*task.prior, *task.observation)]
        proposal = [
            cupy.empty((series, states), np.float32),
            cupy.empty((series, states, states), np.float32),
            cupy.empty(series, np.float64),
        ]
        scratch, failures = cupy.empty((series, states + 1, states), np.float64), cupy.zeros(1, np.int32)
        self._launch("update", -(-series // BLOCK), series, states, *given, scratch, *proposal, failures)
        if failures.get()[0]:
            raise NumericalError(
                "a series' state variance is no longer positive definite. Look for parents or predictors "
                "that duplicate each other or never move, or use discounts nearer to 1."
            )
        return proposal

    def _weigh(
        self, plan: DevicePlan, task: ImportanceTask, proposal: list[Any], batch: range
    ) -> ImportanceSums:
        cupy, launch, blocks, sizes = self._cupy, self._launch, block_count(batch), task.prior.mean.shape
        series, states = sizes
        elimination = Elimination(cupy, launch, plan, blocks)
        variates = cupy.empty((blocks, series, states + 2, BLOCK), np.float32)
        excess = cupy.empty((blocks, BLOCK), np.float32)
        tallies = cupy.empty((blocks, len(Tally)), np.float64)
        moments = cupy.zeros((series, moment_count(states)), np.int64)

        given = *origin(task.stream, batch), *sizes, plan.drawn // series - 1, *proposal
        launch("draw_proposal", blocks * series, *given, variates, elimination.entries)
        elimination.run(solve=False)
        reference = map(float, task.reference)
        launch(
            "weigh", blocks, len(batch), *reference, elimination.log_det, elimination.sign, excess, tallies
        )
        launch("add_moments", blocks * series, *sizes, variates, excess, moments)
        return ImportanceSums(moments.get(), tallies.get(), task.reference)
