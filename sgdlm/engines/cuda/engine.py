"""Send a day's beliefs to the device, and bring back sums, summaries or forecast draws."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask, block_count
from sgdlm.engines.cuda.constants import WARP
from sgdlm.engines.cuda.device import Device, OutOfDeviceMemory
from sgdlm.engines.cuda.elimination import DevicePlan, Elimination
from sgdlm.engines.cuda.launcher import Launcher, origin
from sgdlm.engines.cuda.samples import DeviceSample
from sgdlm.engines.cuda.simulation import Simulation
from sgdlm.engines.cuda.transfers import Results
from sgdlm.engines.drawing import Analysis, Begin, LocalEngine, Result
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.request import Request
from sgdlm.errors import NumericalError
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import BLOCK, ImportanceSums, Tally, moment_count
from sgdlm.model.stacks import NOT_POSITIVE

SOURCES = tuple(Path(__file__).with_name(name) for name in ("kernels.cu", "states.cu", "elimination.cu"))

# When parents change, one day's forecasts still use the old plan while the next is filtered with the new.
# Each has lists for determinants and for solutions.
_PLANS_KEPT = 4


def _nothing() -> None:
    pass


class CudaEngine(LocalEngine):
    """Works on the device that is current when it is made. Threads may share it, outside `analyses`."""

    overlaps = True

    def __init__(self) -> None:
        self._device = Device()
        self._cupy = self._device.cupy
        self._launch = Launcher(self._device, *SOURCES)
        self._shared_bytes = self._device.shared_bytes
        self._plans: dict[tuple[str, bool], DevicePlan] = {}
        self._plans_lock = threading.Lock()
        self._meanwhile: Callable[[], object] = _nothing  # the host's work while the device weighs draws
        self.description: str = self._device.description

    def without_shared_memory(self) -> "CudaEngine":
        """An engine on the same device that treats every graph as too large for it, to check that path."""
        other = copy.copy(self)
        other._shared_bytes, other._plans = 0, {}
        return other

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        series, states = task.prior.mean.shape
        resident = self._resident(plan, solve=False)
        block_bytes = resident.block_bytes + 4 * BLOCK * (series * (states + 2) + 1)
        work = partial(self._weigh, resident, task)
        weigh = partial(self._device.in_batches, draws, block_bytes, work, urgent=True)
        batches, weighed = self._device.queue(weigh, urgent=True)  # The next day waits for these.
        try:
            self._meanwhile()
        finally:
            with self._device.use(urgent=True):
                weighed.synchronize()
                fetched = [results.fetch() for results in batches]
        if any(failures for _, _, failures in fetched):
            raise NumericalError(NOT_POSITIVE)
        parts = [ImportanceSums(moments, tallies, task.reference) for moments, tallies, _ in fetched]
        return parts[0] if len(parts) == 1 else ImportanceSums.pool(*parts)

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        return self._device.run(partial(self._simulation(plan, task).on_host, draws))

    def sample(self, request: Request) -> DeviceSample:
        draw = self._simulation(request.plan, request.task).on_device
        return DeviceSample(self._device, self._launch, draw, request)

    def days_at_once(self, request: Request, days: int) -> int:
        return 2  # One waits to be queued, while the device draws the other.

    @contextmanager
    def analyses(self, days: int) -> Iterator[Begin]:
        """Queue each request's draws during the next update, and analyse them when the result is asked for.

        All is done in the caller's thread. The device needs no other to work ahead, and handing the GIL to
        and fro would cost more than it gains.
        """

        def begin(request: Request, analysis: Analysis[Result], at_once: int) -> Callable[[], Result]:
            self._meanwhile()  # if there was no update
            self._meanwhile = queued = cache(partial(self._queue, request, analysis))
            return lambda: queued()()

        try:
            yield begin
        finally:
            self._meanwhile = _nothing
            self._device.run(_nothing)  # Waits for draws that nobody asked for, before their plan is freed.

    def _queue(self, request: Request, analysis: Analysis[Result]) -> Callable[[], Result]:
        with suppress(NumericalError, OutOfDeviceMemory):  # If it comes again, it is raised in its turn.
            if (sample := self.sample(request)).draw_ahead():
                return partial(analysis, sample)
        return partial(self.analyse, request, analysis)

    def _simulation(self, plan: Plan, task: ForecastTask) -> Simulation:
        return Simulation(self._device, self._launch, self._resident(plan, solve=True), task)

    def _resident(self, plan: Plan, solve: bool) -> DevicePlan:
        """Return the plan on the device. Hold it until its work is done, as another thread may evict it."""
        make = partial(DevicePlan, self._device, plan, solve, self._shared_bytes)
        with self._plans_lock:
            resident = self._plans.pop((plan.key, solve), None) or self._device.run(make, urgent=True)
            self._plans[plan.key, solve] = resident
            if len(self._plans) > _PLANS_KEPT:
                del self._plans[next(iter(self._plans))]
            return resident

    def _weigh(self, plan: DevicePlan, task: ImportanceTask, batch: range) -> Results:
        """Queue steps C and D for one batch. The results are its moments, tallies and count of failures."""
        cupy, launch, blocks = self._cupy, self._launch, block_count(batch)
        series, states = task.prior.mean.shape
        given = self._device.upload(*(np.asarray(each, float) for each in (*task.prior, *task.observation)))
        scratch = cupy.empty((series, states + 1, states), np.float64)
        naive = (
            cupy.empty((series, states), np.float32),
            cupy.empty((series, states, states), np.float32),
            cupy.empty(series, np.float64),
        )
        elimination = Elimination(cupy, launch, plan, len(batch))
        variates = cupy.empty((blocks, series, states + 2, BLOCK), np.float32)
        excess = cupy.empty((blocks, BLOCK), np.float32)
        results = Results(
            cupy, ((series, moment_count(states)), np.int64), ((blocks, len(Tally)), float), ((), np.int32)
        )
        moments, tallies, failures = results.on_device

        sizes = (("STATES", states),)
        launch("update", series, states, *given, scratch, *naive, failures, threads=WARP)
        proposal = *origin(task.stream, batch), series, plan.drawn // series - 1, *naive
        launch("draw_proposal", blocks * series, *proposal, variates, elimination.entries, sizes=sizes)
        elimination.run()
        determinants = *map(float, task.reference), elimination.log_det, elimination.sign
        launch("weigh", blocks, len(batch), *determinants, excess, tallies)
        launch("add_moments", blocks * series, series, variates, excess, moments, threads=WARP, sizes=sizes)
        return results
