"""An engine that answers at once, with what a real one answered to the same run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sgdlm.engines.base import ForecastTask, ImportanceTask
from sgdlm.engines.drawing import Begin, LocalEngine
from sgdlm.engines.paths import path_model
from sgdlm.engines.plan import Plan
from sgdlm.engines.samples.questions import Question
from sgdlm.engines.samples.request import Request, View
from sgdlm.engines.samples.sample import Sample
from sgdlm.model.arrays import Integers, Singles
from sgdlm.model.importance import ImportanceSums


class Recording(LocalEngine):
    """The first run goes to the `real` engine. Later ones repeat it, and cost only the host's work."""

    description = "a recording"

    def __init__(self, real: LocalEngine) -> None:
        self._real = real
        self._sums: dict[tuple, ImportanceSums] = {}
        self._answers: dict[tuple, list[Any]] = {}

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        key = task.stream, task.reference.control, draws
        if key not in self._sums:
            self._sums[key] = self._real.importance_sums(plan, task, draws)
        return self._sums[key]

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        return self._real.forecast(plan, task, draws)

    @contextmanager
    def analyses(self, days: int) -> Iterator[Begin]:
        """Analyse in the caller's thread, as the CUDA engine does."""
        yield lambda request, analysis, at_once: partial(self.analyse, request, analysis)

    def sample(self, request: Request) -> Sample:
        key = request.task.stream, request.shape
        if key not in self._answers:
            return _Recorded(self._real.sample(request), self._answers.setdefault(key, []))
        path_model(request.task)  # Every engine has the host prepare this.
        return _Repeated(request, iter(self._answers[key]))


class _Recorded(Sample):
    def __init__(self, real: Sample, answers: list[Any]) -> None:
        super().__init__((real.horizon, real.series, real.count), real.books)
        self._real, self._answers = real, answers

    def ask(self, question: Question) -> Any:
        self._answers.append(self._real.ask(question))
        return self._answers[-1]

    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        self._answers.append(self._real.order_statistics(view, ranks))
        return self._answers[-1]


class _Repeated(Sample):
    def __init__(self, request: Request, answers: Iterator[Any]) -> None:
        super().__init__(request.shape, request.books)
        self._answers = answers

    def ask(self, question: Question) -> Any:
        return next(self._answers)

    def order_statistics(self, view: View, ranks: Integers) -> np.ndarray:
        return next(self._answers)
