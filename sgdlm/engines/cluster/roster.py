"""Which workers may take work: those that are present and have passed their check."""

import threading
import time
import warnings
from importlib.metadata import version

from sgdlm.config import Device
from sgdlm.engines.cluster.calls import POLL_SECONDS, RESUME_ADVICE, Caller, WorkerLost
from sgdlm.engines.cluster.worker import enlist
from sgdlm.engines.cuda.device import device_count
from sgdlm.errors import ClusterError, DeviceError, SgdlmWarning


class Roster:
    def __init__(self, caller: Caller, device: Device) -> None:
        self._caller, self.device = caller, device
        self._lock = threading.Lock()
        self.accepted: dict[str, str] = {}  # address: description
        self.refused: dict[str, str] = {}  # address: reason

    def ready(self) -> list[str]:
        """Usable workers, after checking newcomers. If there is none, wait for one up to the timeout."""
        deadline = time.monotonic() + self._caller.timeout
        with self._lock:
            while True:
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

    def refuse(self, worker: str, reason: Exception) -> None:
        self.accepted.pop(worker, None)
        self.refused[worker] = str(reason)
        warnings.warn(f"worker {worker} takes no work: {reason}", SgdlmWarning, stacklevel=2)

    def _check(self, workers: list[str]) -> None:
        if self.device == "auto":
            # One kind for all, since devices differ in their last bits.
            counts = self._caller.call(device_count, [(worker, ()) for worker in workers])
            self.device = "cuda" if any(isinstance(count, int) and count for count in counts) else "cpu"
        verdicts = self._caller.call(
            enlist, [(worker, (self.device, version("sgdlm"))) for worker in workers]
        )
        for worker, verdict in zip(workers, verdicts, strict=True):
            if isinstance(verdict, str):
                self.accepted[worker] = verdict
        for worker, verdict in zip(workers, verdicts, strict=True):
            if isinstance(verdict, Exception) and not isinstance(verdict, WorkerLost):
                if self.accepted:
                    self.refuse(worker, verdict)
                else:  # `ready` raises with the reason.
                    self.refused[worker] = str(verdict)
