"""The update's draws are split among the workers, and so are a single night's forecast draws. In a backfill
each worker forecasts whole days instead."""

import threading
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from distributed import Client

from sgdlm.config import Device
from sgdlm.engines.base import ForecastTask, ImportanceTask, split
from sgdlm.engines.cluster import worker
from sgdlm.engines.cluster.calls import Caller
from sgdlm.engines.cluster.roster import Roster
from sgdlm.engines.cluster.steps import Placed, Steps, packed
from sgdlm.engines.drawing import Analysis, DrawingEngine, Result
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.questions import Question
from sgdlm.engines.samples.request import Request, split_runs
from sgdlm.engines.samples.sample import Sample
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import ImportanceSums

# A larger day might not fit on one worker, which would have to draw it again for each question.
_LARGEST_WHOLE_DAY_BYTES = 2**30
# One day's draws fill a card. Further days only cover the gaps while its worker reads an answer.
_DRAWS_TO_FILL_A_CARD, _MOST_DAYS_ON_A_CARD = 30_000, 4


class ClusterEngine(DrawingEngine):
    def __init__(self, client: Client, device: Device, timeout: float) -> None:
        caller = Caller(client, timeout)
        self.roster = Roster(caller, device)
        self._steps = Steps(caller, self.roster)
        self._days, self._lock = Counter[str](), threading.Lock()  # that each worker has in hand
        count = len(self.roster.ready())
        self.description = f"{count} {self.roster.device} worker{'s' * (count > 1)} of {caller.address}"

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        start = partial(self._start, "importance_sums", plan, task, draws)
        return self._steps.retried(lambda workers: self._steps.pooled(start(workers), ImportanceSums.pool))

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        start = partial(self._start, "forecast", plan, task, draws)
        return np.concatenate(self._steps.retried(lambda workers: self._steps.each(start(workers))), axis=-1)

    def analyse(self, request: Request, analysis: Analysis[Result], days: int = 1) -> Result:
        if self._goes_whole(request, days):
            return self._steps.retried(lambda workers: self._on_idlest(workers, request, analysis))
        return analysis(_SplitSample(self._steps, request))

    def days_at_once(self, request: Request, days: int) -> int:
        """Allow each worker one day more than it can work on, so that it never waits for the client."""
        if not self._goes_whole(request, days):
            return 1
        on_a_card = min(-(-_DRAWS_TO_FILL_A_CARD // len(request.draws)), _MOST_DAYS_ON_A_CARD)
        each = on_a_card if self.roster.device == "cuda" else 1
        return len(self.roster.ready()) * (each + 1)

    def _goes_whole(self, request: Request, days: int) -> bool:
        workers = len(self.roster.ready())
        return workers == 1 or (days >= workers and request.path_bytes <= _LARGEST_WHOLE_DAY_BYTES)

    def _start(self, method: str, plan: Plan, task: object, draws: range, workers: list[str]) -> list[Placed]:
        shares = dict(zip(workers, split(draws, len(workers)), strict=False))
        return self._steps.share_out(worker.draw, plan, task, shares, method)

    def _on_idlest(self, workers: list[str], request: Request, analysis: Analysis[Result]) -> Result:
        with self._lock:
            idlest = min(workers, key=self._days.__getitem__)
            self._days[idlest] += 1
        try:
            given = packed(_terms(request)), request.draws, packed(analysis)
            return self._steps.on_one(worker.analyse, request.plan, idlest, workers, *given)
        finally:
            with self._lock:
                self._days[idlest] -= 1


class _SplitSample(Sample):
    """Each worker holds a share of the draws. Sharing them anew, if one is lost, changes no answer."""

    def __init__(self, steps: Steps, request: Request) -> None:
        super().__init__(request.shape, request.books)
        self._steps, self._request = steps, request
        self._shares: list[Placed] = []

    def ask(self, question: Question) -> Any:
        def attempt(workers: list[str]) -> Any:
            shares, self._shares = self._shares or self._share_out(workers), []
            # Even if one's answer would do: the others would otherwise begin to draw only after it.
            message = self._steps.shared(question, [share.worker for share in shares])
            answers = self._steps.start(worker.answer, {name: (share, message) for name, share in shares})
            answer = self._steps.pooled(answers, type(question).pool)
            self._shares = shares
            return answer

        return self._steps.retried(attempt)

    def _share_out(self, workers: list[str]) -> list[Placed]:
        request = self._request
        shares = dict(zip(workers, split_runs(request.draws, len(workers)), strict=False))
        return self._steps.share_out(worker.open_share, request.plan, _terms(request), shares)


def _terms(request: Request) -> tuple:
    """Return what a worker needs of a request, besides its plan and its draws."""
    return request.task, request.books, request.keep_paths
