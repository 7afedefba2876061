"""Draw a forecast task's paths on the device."""

from functools import partial
from typing import Any

import numpy as np

from sgdlm.engines.base import ForecastTask, block_count
from sgdlm.engines.cuda.batches import in_batches
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.elimination import DevicePlan, Elimination
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.paths import FIRST_FACTOR, path_draws, path_model
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK


class Simulation:
    """Its methods are for use within `Device.use`."""

    def __init__(self, device: Device, launch: Launcher, plan: DevicePlan, task: ForecastTask) -> None:
        self._device, self._launch, self._plan, self._task = device, launch, plan, task
        self._series, self._states = task.prior.mean.shape
        shared = FIRST_FACTOR + (len(task.shocks.factors.variance) if task.shocks.factors else 0)
        values = self._series * (2 * self._states + 3 + 3 * bool(task.given)) + shared * task.horizon + 2
        self._block_bytes = plan.block_bytes + 4 * BLOCK * values
        self._model = [part for part in path_model(task) if isinstance(part, np.ndarray)]

    def on_device(self, draws: range) -> Any:
        """(horizon, m, draws in whole blocks), filled in as many parts as the working space needs."""
        paths = self._empty(draws)
        work = partial(self._fill, self._upload_model(), paths, draws.start)
        in_batches(self._device, draws, self._block_bytes, work)
        return self._in_levels(paths)

    def on_host(self, draws: range) -> Singles:
        """(horizon, m, draws), which need not fit on the device."""
        model = self._upload_model()

        def fetch(batch: range) -> Singles:
            paths = self._empty(batch)
            self._fill(model, paths, batch.start, batch)
            return self._in_levels(paths).get()[..., : len(batch)]

        block_bytes = self._block_bytes + 4 * BLOCK * self._series * self._task.horizon
        block_bytes += 4 * BLOCK * self._task.rows * self._task.horizon * bool(self._task.levels)
        return np.concatenate(in_batches(self._device, draws, block_bytes, fetch), axis=-1)

    def _in_levels(self, errors: Any) -> Any:
        if not self._task.levels:
            return errors
        (horizon, series, columns), rows = errors.shape, self._task.rows
        mean, root, power, sums = (self._device.upload(each, np.float32) for each in self._task.levels)
        paths, blocks = self._device.cupy.empty((horizon, rows, columns), np.float32), columns // BLOCK
        self._launch(
            "restore_levels", blocks * series, horizon, series, rows, mean, root, power, errors, paths
        )
        if rows > series:
            self._launch("sum_levels", blocks * (rows - series), horizon, series, rows, sums, paths)
        return paths

    def _upload_model(self) -> list[Any]:
        return [self._device.upload(array) for array in self._model]

    def _empty(self, draws: range) -> Any:
        shape = self._task.horizon, self._series, BLOCK * block_count(draws)
        return self._device.cupy.empty(shape, np.float32)

    def _fill(self, model: list[Any], paths: Any, first: int, batch: range) -> None:
        """The batch's columns of `paths`, which begin with draw `first`."""
        cupy, launch, plan, task = self._device.cupy, self._launch, self._plan, self._task
        series, states, blocks = self._series, self._states, block_count(batch)
        elimination = Elimination(cupy, launch, plan, blocks)
        walkers = cupy.empty((blocks, series, 2 * states + 3, BLOCK), np.float32)

        *remainders, loadings, factor_rows, taper, drag, is_open = model
        *first_day, common = map(self._device.upload, path_draws(task, batch))
        form = task.predictors.shape[1], int(task.lags), task.dynamics.transition is not None
        sizes = series, states, *form, task.shocks.own is not None, bool(task.given), common.shape[1]
        given = *map(np.uint32, task.stream), *sizes, *remainders, *first_day, common
        factors = series, loadings.shape[1], common.shape[1], loadings, factor_rows, taper, drag
        recorded = *factors, is_open, common, plan.words, elimination.solution
        columns = paths.shape[2], batch.start - first, paths
        for step in range(task.horizon):
            launch("draw_step", blocks * series, step, *given, *columns, walkers, elimination.entries)
            elimination.run(solve=True)
            launch("record_step", blocks * series, step, *recorded, *columns)
