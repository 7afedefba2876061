"""Which workers may take work: those that are present and have passed their check."""

import threading
import time
import uuid
from importlib.metadata import version

from sgdlm.config import Device
from sgdlm.engines.abandoning import stop_if_abandoned
from sgdlm.engines.cluster.calls import POLL_SECONDS, RESUME_ADVICE, Caller, Failure, WorkerLost
from sgdlm.engines.cluster.worker import Lease, enlist, gpu_state
from sgdlm.errors import ClusterError, DeviceError, warn


class Roster:
    def __init__(self, caller: Caller, device: Device) -> None:
        self._caller, self.device = caller, device
        self._lock, self._run = threading.Lock(), uuid.uuid4().hex
        self.accepted: dict[str, str] = {}  # address: description
        self.refused: dict[str, str] = {}  # address: reason

    @property
    def lease(self) -> Lease:
        return Lease(self.device, self._run)

    def ready(self) -> list[str]:
        """List the usable workers, after checking newcomers. If there is none, wait up to the timeout."""
        deadline = time.monotonic() + self._caller.timeout
        with self._lock:
            while True:
                stop_if_abandoned()
                present = self._caller.members()
                if newcomers := [w for w in present if w not in self.accepted and w not in self.refused]:
                    self._check(newcomers)
                if usable := [worker for worker in present if worker in self.accepted]:
                    return usable
                if present and set(present) <= set(self.refused):
                    raise DeviceError(f"no worker can be used. {present[0]}: {self.refused[present[0]]}")
                if time.monotonic() > deadline:
                    raise ClusterError(
                        f"the cluster at {self._caller.address} has had no usable worker for "
                        f"{self._caller.timeout:g} s. {RESUME_ADVICE}"
                    )
                time.sleep(POLL_SECONDS)

    def note(self, failure: Failure) -> None:
        """Stop counting on the workers at fault. An error that any worker would give is raised."""
        error, workers = failure
        if isinstance(error, WorkerLost):
            # Another process may come back at the same address, and must pass its own check.
            for worker in workers:
                if self.accepted.pop(worker, None):
                    warn(f"lost worker {worker}, which left or ran short of memory; its draws are made again")
        elif isinstance(error, DeviceError) and workers:
            self._refuse(workers[0], error)
        else:
            raise error

    def _refuse(self, worker: str, reason: Exception) -> None:
        if worker not in self.refused:
            self.refused[worker] = str(reason)
            self.accepted.pop(worker, None)
            warn(f"worker {worker} takes no work: {reason}")

    def _choose_device(self, workers: list[str]) -> Device:
        """Choose one kind of device for all workers, since devices differ in their last bits."""
        states = dict(zip(workers, self._caller.call(workers, gpu_state), strict=True))
        faults = {worker: state for worker, state in states.items() if isinstance(state, str)}
        with_gpus = [worker for worker, state in states.items() if state is True]
        for worker, verdict in self._enlist(with_gpus, "cuda").items():
            if not isinstance(verdict, Failure) or isinstance(verdict.error, WorkerLost):
                return "cuda"
            faults[worker] = str(verdict.error)
        if faults:
            worker = min(faults)
            warn(f"using the CPU, because the GPU of worker {worker} does not work: {faults[worker]}")
        return "cpu"

    def _enlist(self, workers: list[str], device: Device) -> dict[str, str | Failure]:
        verdicts = self._caller.call(workers, enlist, Lease(device, self._run), version("sgdlm"))
        return dict(zip(workers, verdicts, strict=True))

    def _check(self, workers: list[str]) -> None:
        if self.device == "auto":
            self.device = self._choose_device(workers)
        verdicts = self._enlist(workers, self.device)
        self.accepted |= {worker: verdict for worker, verdict in verdicts.items() if isinstance(verdict, str)}
        for worker, verdict in verdicts.items():
            if isinstance(verdict, Failure) and not isinstance(verdict.error, WorkerLost):
                if self.accepted:
                    self._refuse(worker, verdict.error)
                else:  # `ready` raises with the reason.
                    self.refused[worker] = str(verdict.error)
