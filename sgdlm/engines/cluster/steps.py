"""Steps that several workers do together. However many, the client sends one message and gets one."""

import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from distributed import Future

from sgdlm.engines.cluster.calls import RESUME_ADVICE, Caller, Failure
from sgdlm.engines.cluster.roster import Roster
from sgdlm.engines.plan import Plan
from sgdlm.errors import ClusterError

Result = TypeVar("Result")

# A task that kills each worker it meets must not go on through the whole cluster and its restarts.
_ATTEMPTS = 8
_FAN_IN = 8
_KEPT_PLANS = 4


class Placed(NamedTuple):
    worker: str
    future: Future


class _Failed(Exception):
    pass


def packed(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


class Steps:
    def __init__(self, caller: Caller, roster: Roster) -> None:
        self._caller, self._roster = caller, roster
        self._plans: dict[str, Future] = {}
        self._lock = threading.Lock()

    def retried(self, attempt: Callable[[list[str]], Result]) -> Result:
        """Call `attempt` with the usable workers, and again with those that are left whenever one fails."""
        for _ in range(_ATTEMPTS):
            try:
                return attempt(self._roster.ready())
            except _Failed:
                with self._lock:  # Dask gives up on a value if several workers die while making it.
                    self._plans.clear()
        raise ClusterError(
            f"workers were lost {_ATTEMPTS} times in one step; see their logs. {RESUME_ADVICE}"
        )

    def shared(self, value: object, workers: Sequence[str]) -> Future | bytes:
        return packed(value) if len(workers) == 1 else self._caller.share(packed(value), workers)

    def start(
        self, function: Callable[..., Any], calls: Mapping[str, Sequence[Any]], urgent: bool = True
    ) -> list[Placed]:
        """Start `function(lease, *arguments)` on each worker in `calls`, with its own arguments."""
        leased = {worker: (self._roster.lease, *args) for worker, args in calls.items()}
        return list(map(Placed, calls, self._caller.submit(function, leased, urgent)))

    def share_out(
        self, function: Callable[..., Any], plan: Plan, value: object, shares: Mapping[str, range], *more: Any
    ) -> list[Placed]:
        """Start `function(lease, plan, value, draws, *more)` on each worker, with its share of the draws."""
        given = self._plan(plan, list(shares)), self.shared(value, list(shares))
        return self.start(function, {worker: (*given, draws, *more) for worker, draws in shares.items()})

    def pooled(self, parts: Sequence[Placed], pool: Callable[[Any, Any], Any]) -> Any:
        """Pool the parts' results in their order, by a tree of the workers themselves."""
        workers = {part.worker for part in parts}
        while len(parts) > 1:
            groups = [parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN)]
            calls = {group[0].worker: (pool, [part.future for part in group]) for group in groups}
            parts = list(map(Placed, calls, self._caller.submit(reduce, calls)))
        return self._results(parts, workers)[0]

    def each(self, parts: Sequence[Placed]) -> list[Any]:
        return self._results(parts, {part.worker for part in parts})

    def on_one(
        self, function: Callable[..., Any], plan: Plan, worker: str, workers: Sequence[str], *more: Any
    ) -> Any:
        """Call `function(lease, plan, *more)` on one worker, after its urgent work, and return the result."""
        sent = self._plan(plan, workers)
        parts = self.start(function, {worker: (sent, *more)}, urgent=False)
        # A new plan may be in any worker's queue, and stays there if Dask pauses that worker.
        return self._results(parts, {worker} if sent.done() else set(workers))[0]

    def _plan(self, plan: Plan, workers: Sequence[str]) -> Future:
        """Send the plan unless it was sent lately. The workers keep it while it is in use."""
        with self._lock:
            future = self._plans.pop(plan.key, None) or self._caller.share(packed(plan), workers)
            self._plans[plan.key] = future
            for stale in list(self._plans)[:-_KEPT_PLANS]:
                del self._plans[stale]
            return future

    def _results(self, parts: Sequence[Placed], workers: set[str]) -> list[Any]:
        results = self._caller.results([part.future for part in parts], workers)
        failures = [result for result in results if isinstance(result, Failure)]
        for failure in failures:
            self._roster.note(failure)
        if failures:
            raise _Failed
        return results
