"""A sample on the device: kept between questions if there is room, and otherwise a batch at a time."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sgdlm.engines.cuda.device import Device, OutOfDeviceMemory
from sgdlm.engines.cuda.launcher import Launcher
from sgdlm.engines.cuda.summaries import DeviceBatch
from sgdlm.engines.samples.questions import Question
from sgdlm.engines.samples.request import Request, View, split_runs
from sgdlm.engines.samples.sample import BatchedSample
from sgdlm.model.arrays import Integers

_MOST_DRAWS = 2**20  # of a batch: several times what fills a device, and far from overflowing a count
_BATCH_SHARE = 32  # A batch that is not kept takes this part of the memory, as many days may be in flight.
_SMALL_SHARE = 8  # Four samples that take this part can be kept, which is all that a run has at once.


class DeviceSample(BatchedSample):
    """A sample on the device. Any thread may ask it questions, one at a time."""

    _batches: list[DeviceBatch]

    def __init__(
        self, device: Device, launch: Launcher, draw: Callable[[range], Any], request: Request
    ) -> None:
        """`draw` gives paths on the device, as `Simulation.on_device` does."""
        super().__init__(request.shape, request.books, [], keep_paths=False, keep_returns=False)
        self._device, self._launch, self._draw, self._request = device, launch, draw, request
        # Questions need about one more day of paths to work in.
        self._bytes = request.path_bytes + request.path_bytes // self.horizon + request.return_bytes
        fewest = -(-self.count // _MOST_DRAWS)
        with device.use(wait=False):
            self._small = _SMALL_SHARE * self._bytes <= device.memory.usable_bytes()
            # Even if the request would spare the memory: on a device it is idle, and drawing again is not.
            if device.memory.hold_if_room(self, self._bytes):
                self._keep_paths = self._keep_returns = True
                self._divide(fewest)
            else:
                self._divide(max(fewest, -(-_BATCH_SHARE * self._bytes // device.memory.usable_bytes())))
                batch_bytes = self._bytes // len(self._batches)
                self._keep_returns = device.memory.hold_if_room(self, batch_bytes + request.return_bytes)
                if not self._keep_returns:
                    device.memory.hold(self, batch_bytes)

    def draw_ahead(self) -> bool:
        """Have the device make the draws while the host goes on, unless they would crowd out other days'."""
        if self._small:
            for batch in self._batches:
                batch.draw_ahead()
        return self._small

    def ask(self, question: Question) -> Any:
        """Answer a question. If memory runs out, halve the batches, on which no answer depends."""
        while True:
            try:
                return super().ask(question)
            except OutOfDeviceMemory:
                before = len(self._batches)
                self._divide(2 * before)
                if len(self._batches) == before:
                    raise
            self._keep_paths = self._keep_returns = False
            self._device.memory.hold(self, self._bytes // len(self._batches))

    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        """Select the ranks directly if the draws lie in one batch, and otherwise search for them."""
        batch, *others = self._batches
        if not others:
            with suppress(OutOfDeviceMemory):  # The search makes smaller batches.
                found = batch.order_statistics(view, ranks)
                batch.release(paths=not self._keep_paths, returns=not self._keep_returns)
                return found
        return super().order_statistics(view, ranks)

    def release(self) -> None:
        for batch in self._batches:
            batch.release(paths=True, returns=True)

    def _divide(self, parts: int) -> None:
        self._batches = [
            DeviceBatch(self._device, self._launch, partial(self._draw, part), len(part), self.books)
            for part in split_runs(self._request.draws, parts)
        ]
