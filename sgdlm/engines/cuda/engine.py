"""Send a day's beliefs to the device, and bring back sums or forecast draws."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count
from sgdlm.engines.cpu.samples import host_sample
from sgdlm.engines.cuda.batches import in_batches
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.elimination import DevicePlan, Elimination
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.drawing import LocalEngine
from sgdlm.engines.paths import FIRST_FACTOR, common_draws, path_model
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.engines.samples.sample import Sample
from sgdlm.engines.streams import Stream
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK, ImportanceSums, Tally, moment_count

SOURCE = Path(__file__).with_name("kernels.cu")

# When parents change, one day's forecasts still use the old plan while the next is filtered with the new.
_PLANS_KEPT = 2


def _origin(stream: Stream, batch: range) -> list[np.uint32]:
    return [np.uint32(word) for word in (*stream, batch.start)]


class CudaEngine(LocalEngine):
    """Works on the device that is current when it is made. Threads may share it."""

    def __init__(self) -> None:
        self._device = Device()
        self._cupy = self._device.cupy
        self._launch = Launcher(self._cupy, SOURCE)
        self._plans: dict[str, DevicePlan] = {}
        self.description: str = self._device.description

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        series, states = task.prior.mean.shape
        with self._device.use():
            resident = self._resident(plan)
            block_bytes = resident.block_bytes + 4 * BLOCK * (series * (states + 2) + 2)
            work = partial(self._weigh, resident, task, self._update(task))
            return ImportanceSums.pool(list(in_batches(self._device, draws, block_bytes, work)))

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        series, states = task.prior.mean.shape
        arrays = [part for part in path_model(task) if isinstance(part, np.ndarray)]
        with self._device.use():
            resident = self._resident(plan)
            shared = FIRST_FACTOR + (len(task.shocks.factors.variance) if task.shocks.factors else 0)
            values = series * (2 * states + 3 + task.horizon) + shared * task.horizon
            block_bytes = resident.block_bytes + 4 * BLOCK * values
            work = partial(self._simulate, resident, task, [self._upload(array) for array in arrays])
            return np.concatenate(list(in_batches(self._device, draws, block_bytes, work)), axis=-1)

    def sample(self, request: Request) -> Sample:
        return host_sample(self, request, threads=1)

    def _upload(self, array: np.ndarray, dtype: type | None = None) -> Any:
        return self._cupy.asarray(np.ascontiguousarray(array, dtype))

    def _resident(self, plan: Plan) -> DevicePlan:
        resident = self._plans.pop(plan.key, None) or DevicePlan(self._cupy, plan)
        self._plans[plan.key] = resident
        if len(self._plans) > _PLANS_KEPT:
            del self._plans[next(iter(self._plans))]
        return resident

    def _update(self, task: ImportanceTask) -> list[Any]:
        """The naive posterior's mean, root and gamma shape, which stay on the device."""
        cupy, (series, states) = self._cupy, task.prior.mean.shape
        given = [self._upload(array, np.float64) for array in (*task.prior, *task.observation)]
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

        given = *_origin(task.stream, batch), *sizes, plan.drawn // series - 1, *proposal
        launch("draw_proposal", blocks * series, *given, variates, elimination.entries)
        elimination.run(solve=False)
        reference = map(float, task.reference)
        launch(
            "weigh", blocks, len(batch), *reference, elimination.log_det, elimination.sign, excess, tallies
        )
        launch("add_moments", blocks * series, *sizes, variates, excess, moments)
        return ImportanceSums(moments.get(), tallies.get(), task.reference)

    def _simulate(self, plan: DevicePlan, task: ForecastTask, model: list[Any], batch: range) -> Singles:
        cupy, launch, blocks = self._cupy, self._launch, block_count(batch)
        series, states = task.prior.mean.shape
        elimination = Elimination(cupy, launch, plan, blocks)
        walkers = cupy.empty((blocks, series, 2 * states + 3, BLOCK), np.float32)
        paths = cupy.empty((task.horizon, series, blocks * BLOCK), np.float32)

        *remainders, loadings, factor_rows, taper, drag = model
        common = self._upload(common_draws(task, batch))
        form = task.predictors.shape[1], int(task.lags), task.dynamics.transition is not None
        sizes = series, states, *form, task.shocks.own is not None, common.shape[1]
        given = *_origin(task.stream, batch), *sizes, *remainders, common
        factors = series, loadings.shape[1], common.shape[1], loadings, factor_rows, taper, drag, common
        for step in range(task.horizon):
            launch("draw_step", blocks * series, step, *given, paths, walkers, elimination.entries)
            elimination.run(solve=True)
            launch("record_step", blocks * series, step, *factors, plan.words, elimination.solution, paths)
        return paths.get()[..., : len(batch)]
