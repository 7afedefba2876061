"""Calls to chosen workers that never wait for ever, whatever becomes of the cluster."""

import asyncio
import time
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from threading import Event
from typing import Any, NamedTuple

import dask
from distributed import Client, Future, KilledWorker, get_worker
from distributed.client import ClosedClientError

from sgdlm.engines.abandoning import Abandoned, abandonment
from sgdlm.errors import ClusterError, DeviceError, SgdlmError

POLL_SECONDS = 0.25
RESUME_ADVICE = "Whatever was committed is whole; run again to resume."


class WorkerLost(Exception):
    """A worker left the cluster or was paused, or took with it something that a call needed."""


class Failure(NamedTuple):
    """Stands for a call's result. Raised, an error that Dask cannot serialise would never arrive."""

    error: Exception
    workers: tuple[str, ...] = ()  # those at fault, where that is known


def _guarded(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, and return any error as a Failure. A Failure among the arguments is passed on."""
    for argument in args:
        for part in argument if isinstance(argument, list) else [argument]:
            if isinstance(part, Failure):
                return part
    try:
        return function(*args)
    except SgdlmError as error:
        return Failure(type(error)(*error.args), (get_worker().address,))
    except Exception as error:
        return Failure(DeviceError(f"{type(error).__name__}: {error}"), (get_worker().address,))


class Caller:
    """Submits calls to chosen workers, and watches the scheduler. Threads may share it."""

    def __init__(self, client: Client, timeout: float) -> None:
        self._client, self.timeout = client, timeout
        self.address = client.scheduler.address if client.scheduler else "a closed client"
        self._members: list[str] = []
        self._asked = -POLL_SECONDS
        self._lost = ""  # how the scheduler was, so that other threads need not wait to find out

    def members(self) -> list[str]:
        """List the workers, but not those paused for lack of memory, which would keep a call waiting."""
        with self._scheduler_watched():
            return self._members if self._is_recent() else self._client.sync(self._recent_members)

    def submit(
        self, function: Callable[..., Any], calls: Mapping[str, Sequence[Any]], urgent: bool = True
    ) -> list[Future]:
        """Call `function` on each worker in `calls` with its own arguments, all sent in one message.

        A future among them stands for its result, which the worker fetches from whoever has it.
        """
        batch = uuid.uuid4().hex
        homes = {f"{function.__name__}-{batch}-{place}": worker for place, worker in enumerate(calls)}
        columns = zip(*((function, *args) for args in calls.values()), strict=True)
        with self._scheduler_watched(), dask.annotate(workers=homes.get):
            return self._client.map(_guarded, *columns, key=list(homes), pure=False, priority=urgent)

    def share(self, data: bytes, workers: Sequence[str]) -> Future:
        """Send `data` to one of the workers, to pass on. The scheduler can replace it if it is lost."""
        with self._scheduler_watched():
            return self._client.submit(
                bytes, data, workers=list(workers), allow_other_workers=True, pure=False, priority=2
            )

    def results(self, futures: Sequence[Future], workers: Collection[str]) -> list[Any]:
        """Wait for results. One is a Failure if its function failed, or one of `workers` left too early."""
        with self._scheduler_watched():
            return self._client.sync(self._results, futures, workers, abandonment())

    def call(self, workers: Sequence[str], function: Callable[..., Any], *args: Any) -> list[Any]:
        """Make the same call on each worker, and return each one's result or Failure."""
        futures = self.submit(function, dict.fromkeys(workers, args)) if workers else []
        return [self.results([future], [worker])[0] for future, worker in zip(futures, workers, strict=True)]

    def _is_recent(self) -> bool:
        return time.monotonic() < self._asked + POLL_SECONDS

    async def _recent_members(self) -> list[str]:
        if self._client.scheduler is None or self._client.status != "running":
            raise ConnectionError("the connection closed")
        if not self._is_recent():
            running = self._client.scheduler.ncores_running()
            self._members = sorted(await asyncio.wait_for(running, self.timeout))
            self._asked = time.monotonic()
        return self._members

    async def _results(
        self, futures: Sequence[Future], workers: Collection[str], abandoned: Event
    ) -> list[Any]:
        # A task tied to a dead worker waits for ever, and so does fetching a result that died with it.
        fetches = [asyncio.ensure_future(self._fetch(future)) for future in futures]
        try:
            gone: set[str] = set()
            while not gone and (await asyncio.wait(fetches, timeout=POLL_SECONDS))[1]:
                if abandoned.is_set():
                    raise Abandoned
                gone = set(workers).difference(await self._recent_members())
            lost = Failure(WorkerLost(), tuple(sorted(gone)))
            return [fetch.result() if fetch.done() else lost for fetch in fetches]
        finally:
            for fetch in fetches:
                fetch.cancel()

    async def _fetch(self, future: Future) -> Any:
        try:
            return await future
        except KilledWorker as error:
            return Failure(WorkerLost(), (error.last_worker.address,))
        except (CancelledError, OSError):
            self._asked = -POLL_SECONDS
            return Failure(WorkerLost())
        except Exception as error:
            return Failure(DeviceError(f"{type(error).__name__}: {error}"))

    @contextmanager
    def _scheduler_watched(self) -> Iterator[None]:
        try:
            if self._lost:
                raise ConnectionError(self._lost)
            yield
        except (OSError, CancelledError, ClosedClientError) as error:
            self._lost = str(error) or f"no answer in {self.timeout:g} s"
            raise ClusterError(
                f"lost the scheduler at {self.address} ({self._lost}). {RESUME_ADVICE}"
            ) from error
