"""Draw a forecast task's paths on the device."""

from functools import partial
from typing import Any

import numpy as np

from sgdlm.engines.base import ForecastTask, block_count
from sgdlm.engines.cuda.device import Device
from sgdlm.engines.cuda.elimination import Destination, DevicePlan, Elimination
from sgdlm.engines.cuda.launcher import Launcher, origin
from sgdlm.engines.paths import FIRST_FACTOR, path_model, path_starts
from sgdlm.engines.quoting import flat_map
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK


class Simulation:
    """Draws one task's paths. Call its methods within `Device.use`."""

    def __init__(self, device: Device, launch: Launcher, plan: DevicePlan, task: ForecastTask) -> None:
        self._device, self._launch, self._plan, self._task = device, launch, plan, task
        self._series, self._states = task.prior.mean.shape
        self._carried = (self._states + 2) * (task.horizon > 1)  # values of a series from step to step
        self._model = path_model(task)
        self._factors = len(self._model.common.factor_sd)
        values = self._series * (self._carried + 3 * bool(task.given)) + 2
        values += (FIRST_FACTOR + self._factors) * (task.horizon + task.lags + 1)
        self._flat = flat_map(task.return_map) if task.return_map else ()
        self._quoted = len(task.return_map.rows) if task.return_map else 0
        values += 4 * self._quoted
        self._block_bytes = plan.block_bytes + 4 * BLOCK * values

    def on_device(self, draws: range) -> Any:
        """Draw paths (horizon, m, draws in whole blocks), in as many parts as the working space needs."""
        paths = self._empty(draws)
        work = partial(self._fill, paths, draws.start)
        self._device.in_batches(draws, self._block_bytes, work)
        return self._in_levels(paths)

    def on_host(self, draws: range) -> Singles:
        """Draw and fetch paths (horizon, m, draws), which need not fit on the device."""

        def fetch(batch: range) -> Singles:
            paths = self._empty(batch)
            self._fill(paths, batch.start, batch)
            return self._in_levels(paths).get()[..., : len(batch)]

        block_bytes = self._block_bytes + 4 * BLOCK * self._series * self._task.horizon
        block_bytes += 4 * BLOCK * self._task.rows * self._task.horizon * bool(self._task.path_map)
        return np.concatenate(self._device.in_batches(draws, block_bytes, fetch), axis=-1)

    def _in_levels(self, errors: Any) -> Any:
        if not self._task.path_map:
            return errors
        (horizon, series, columns), rows = errors.shape, self._task.rows
        mean, root, power, sums = self._device.upload(
            *(np.asarray(each, np.float32) for each in self._task.path_map)
        )
        paths, blocks = self._device.cupy.empty((horizon, rows, columns), np.float32), columns // BLOCK
        self._launch(
            "restore_levels", blocks * series, horizon, series, rows, mean, root, power, errors, paths
        )
        if rows > series:
            self._launch("sum_levels", blocks * (rows - series), horizon, series, rows, sums, paths)
        return paths

    def _empty(self, draws: range) -> Any:
        shape = self._task.horizon, self._series, BLOCK * block_count(draws)
        return self._device.cupy.empty(shape, np.float32)

    def _fill(self, paths: Any, first: int, batch: range) -> None:
        """Queue the drawing of the batch's columns of `paths`, which begin with draw `first`."""
        cupy, launch, task = self._device.cupy, self._launch, self._task
        series, blocks, common_rows = self._series, block_count(batch), FIRST_FACTOR + self._factors
        elimination = Elimination(cupy, launch, self._plan, len(batch))
        walkers = cupy.empty(max(blocks * series * self._carried * BLOCK, 1), np.float32)

        of_all, of_series = self._model.common, [each for each in self._model if isinstance(each, np.ndarray)]
        uploaded = self._device.upload(*self._flat, *of_all, *of_series, *path_starts(task, batch))
        flat, (*uploaded, given_common) = uploaded[: len(self._flat)], uploaded[len(self._flat) :]
        common = self._draw_common([*uploaded[: len(of_all)], given_common], batch)
        *remainders, loadings, factor_rows, taper, drag, is_open = uploaded[len(of_all) :][: len(of_series)]
        starts = uploaded[len(of_all) + len(of_series) :]

        form = task.horizon, series, task.predictors.shape[1], int(task.lags)
        flags = task.dynamics.transition is not None, task.shocks.own is not None, bool(task.given)
        given = *map(np.uint32, task.stream), *form, *flags, common_rows, *remainders, *starts, common
        factors = self._model.loadings.shape[1], common_rows, loadings, factor_rows, taper, drag
        columns, offset = paths.shape[2], batch.start - first
        drawn = columns, offset, paths, walkers, elimination.entries
        recorded = series, *factors, is_open, common, len(batch), columns, offset, paths
        for step in range(task.horizon):
            launch("draw_step", blocks * series, step, *given, *drawn, sizes=(("STATES", self._states),))
            elimination.run(Destination(columns, np.int64(step * series * columns + offset), paths))
            launch("record_step", blocks * series, step, *recorded)
        if task.return_map:
            scratch = cupy.empty(blocks * 4 * self._quoted * BLOCK, np.float32)
            sizes = task.horizon, series, self._quoted, len(task.return_map.leads.weights)
            quoted = is_open, starts[0], len(batch), columns, offset, scratch, paths
            launch("quote_returns", blocks, *map(np.uint32, task.stream), *sizes, *flat, *quoted)

    def _draw_common(self, model: list[Any], batch: range) -> Any:
        """Draw what series share (horizon, 2 + K, padded draws), from the `CommonModel` and any first day."""
        cupy, task, blocks = self._device.cupy, self._task, block_count(batch)
        grid, lags = blocks * (self._factors + 1), int(task.lags)
        common = cupy.empty((task.horizon, FIRST_FACTOR + self._factors, blocks * BLOCK), np.float32)
        lagged = cupy.empty(max(grid * lags * BLOCK, 1), np.float32)
        form = task.horizon, self._factors, lags, bool(task.given)
        self._launch("draw_common", grid, *origin(task.stream, batch), *form, *model, lagged, common)
        return common
