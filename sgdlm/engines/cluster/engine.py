"""Parallelisation by particles: one task per worker per step, each for its own range of draws."""

import pickle
import warnings
from typing import Any

import numpy as np
from distributed import Client

from sgdlm.config import Device
from sgdlm.engines.base import ForecastTask, ImportanceTask, split
from sgdlm.engines.cluster.calls import RESUME_ADVICE, Caller, WorkerLost
from sgdlm.engines.cluster.roster import Roster
from sgdlm.engines.cluster.worker import PlanMissing, work
from sgdlm.engines.plan import Plan
from sgdlm.errors import ClusterError, DeviceError, SgdlmWarning
from sgdlm.model.arrays import Singles
from sgdlm.model.importance import ImportanceSums

# A task that kills each worker it meets must not go on through the whole cluster and its restarts.
_ATTEMPTS = 8


class ClusterEngine:
    def __init__(self, client: Client, device: Device, timeout: float) -> None:
        self._caller = Caller(client, timeout)
        self.roster = Roster(self._caller, device)
        self._sent: set[tuple[str, str]] = set()  # (worker, plan)
        count = len(self.roster.ready())
        self.description = f"{count} {self.roster.device} worker{'s' * (count > 1)} of {self._caller.address}"

    def importance_sums(self, plan: Plan, task: ImportanceTask, draws: range) -> ImportanceSums:
        return ImportanceSums.pool(self._share("importance_sums", plan, task, draws))

    def forecast(self, plan: Plan, task: ForecastTask, draws: range) -> Singles:
        parts = self._share("forecast", plan, task, draws)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def _share(self, method: str, plan: Plan, task: object, draws: range) -> list[Any]:
        """The engine's results for consecutive parts of `draws`. Parts that fail are shared out anew."""
        packed, results, undone = pickle.dumps(task, pickle.HIGHEST_PROTOCOL), {}, [draws]
        for _ in range(_ATTEMPTS):
            workers = self.roster.ready()
            shares = [
                pair for part in undone for pair in zip(workers, split(part, len(workers)), strict=False)
            ]
            calls = [
                (worker, (self.roster.device, plan.key, self._plan_for(worker, plan), method, packed, share))
                for worker, share in shares
            ]
            undone = []
            for (worker, share), outcome in zip(shares, self._caller.call(work, calls), strict=True):
                if isinstance(outcome, Exception):
                    self._note_failure(worker, plan, outcome)
                    undone.append(share)
                else:
                    results[share.start] = outcome
            if not undone:
                return [results[start] for start in sorted(results)]
        raise ClusterError(
            f"workers were lost {_ATTEMPTS} times in one step; see their logs. {RESUME_ADVICE}"
        )

    def _plan_for(self, worker: str, plan: Plan) -> bytes | None:
        if (worker, plan.key) in self._sent:
            return None
        self._sent.add((worker, plan.key))
        return pickle.dumps(plan, pickle.HIGHEST_PROTOCOL)

    def _note_failure(self, worker: str, plan: Plan, failure: Exception) -> None:
        self._sent.discard((worker, plan.key))
        if isinstance(failure, DeviceError):
            self.roster.refuse(worker, failure)
        elif isinstance(failure, WorkerLost):
            # Another process may come back at the same address, and must pass its own check.
            if self.roster.accepted.pop(worker, None):
                warnings.warn(f"lost worker {worker}; its draws are made again", SgdlmWarning, stacklevel=2)
        elif not isinstance(failure, PlanMissing):
            raise failure
