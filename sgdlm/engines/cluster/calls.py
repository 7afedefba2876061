"""Calls to chosen workers that never wait for ever, whatever becomes of the cluster."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from distributed import Client, Future, KilledWorker
from distributed.client import ClosedClientError

from sgdlm.errors import ClusterError, DeviceError, SgdlmError

POLL_SECONDS = 0.25
RESUME_ADVICE = "Whatever was committed is whole; run again to resume."


class WorkerLost(Exception):
    """Stands for the result of a call whose worker left the cluster."""


def _guarded(function: Callable[..., Any], *args: Any) -> Any:
    """A failure comes back as a value. Raised, one that Dask cannot serialise would never arrive."""
    try:
        return function(*args)
    except SgdlmError as error:
        return type(error)(*error.args)
    except Exception as error:
        return DeviceError(f"{type(error).__name__}: {error}")


class Caller:
    def __init__(self, client: Client, timeout: float) -> None:
        self._client, self.timeout = client, timeout
        self.address = client.scheduler.address if client.scheduler else "a closed client"

    def members(self) -> list[str]:
        with self._scheduler_watched():
            return self._client.sync(self._members)

    def call(self, function: Callable[..., Any], calls: Sequence[tuple[str, tuple]]) -> list[Any]:
        """For each (worker, arguments) the result, or else the exception: WorkerLost or the function's."""
        with self._scheduler_watched():
            futures = [
                self._client.submit(_guarded, function, *args, workers=[worker], pure=False)
                for worker, args in calls
            ]
            try:
                return self._client.sync(self._outcomes, futures, [worker for worker, _ in calls])
            finally:
                for future in futures:
                    future.release()

    async def _members(self) -> list[str]:
        if self._client.scheduler is None or self._client.status != "running":
            raise ConnectionError("the connection closed")
        return sorted(await asyncio.wait_for(self._client.scheduler.ncores(), self.timeout))

    async def _outcomes(self, futures: list[Future], workers: list[str]) -> list[Any]:
        # A task tied to a dead worker waits for ever, and so does fetching a result that died with it.
        fetches = [asyncio.ensure_future(self._fetch(future)) for future in futures]
        try:
            waiting = set(fetches)
            while waiting := (await asyncio.wait(waiting, timeout=POLL_SECONDS))[1]:
                present = await self._members()
                waiting -= {
                    fetch for fetch, worker in zip(fetches, workers, strict=True) if worker not in present
                }
                if not waiting:
                    break
            return [fetch.result() if fetch.done() else WorkerLost() for fetch in fetches]
        finally:
            for fetch in fetches:
                fetch.cancel()

    async def _fetch(self, future: Future) -> Any:
        try:
            return await self._client.gather(future, asynchronous=True)
        except (KilledWorker, CancelledError, OSError):
            return WorkerLost()
        except Exception as error:
            return error

    @contextmanager
    def _scheduler_watched(self) -> Iterator[None]:
        try:
            yield
        except (OSError, CancelledError, ClosedClientError) as error:
            cause = str(error) or f"no answer in {self.timeout:g} s"
            raise ClusterError(f"lost the scheduler at {self.address} ({cause}). {RESUME_ADVICE}") from error
