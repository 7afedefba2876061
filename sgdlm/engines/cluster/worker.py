"""What runs on a worker. It keeps its checked engine and the latest plans, and nothing that a retry needs."""

import pickle
from functools import cache
from importlib.metadata import version
from typing import Any

from distributed import get_worker

from sgdlm.config import Device
from sgdlm.engines.base import DescribedEngine
from sgdlm.engines.checks import check_engine
from sgdlm.engines.local import local_engine
from sgdlm.engines.plan import Plan
from sgdlm.errors import DeviceError, SgdlmError

_KEPT_PLANS = 8
_plans: dict[str, Plan] = {}


class PlanMissing(SgdlmError):
    """The client should send the task again, with its plan."""


@cache
def _checked_engine(device: Device) -> tuple[DescribedEngine, float]:
    # A CUDA worker that failed to get a context still takes tasks, so trust only the check.
    engine = local_engine(device, get_worker().state.nthreads)
    return engine, check_engine(engine, engine.description)


def enlist(device: Device, client_version: str) -> str:
    """Describe this worker's engine, or raise if it must not be used."""
    if version("sgdlm") != client_version:
        raise DeviceError(f"it has sgdlm {version('sgdlm')}, and the client has {client_version}")
    engine, error = _checked_engine(device)
    return f"{engine.description}, within {error:.0e} of the dense reference"


def work(
    device: Device, plan_key: str, packed_plan: bytes | None, method: str, packed_task: bytes, draws: range
) -> Any:
    plan = pickle.loads(packed_plan) if packed_plan else _plans.get(plan_key)
    if plan is None:
        raise PlanMissing
    _plans[plan_key] = plan
    for stale in list(_plans)[:-_KEPT_PLANS]:
        _plans.pop(stale, None)
    return getattr(_checked_engine(device)[0], method)(plan, pickle.loads(packed_task), draws)
