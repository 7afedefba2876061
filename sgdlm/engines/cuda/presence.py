"""Tell a machine without a GPU from one whose GPU cannot start, and say why it cannot."""

import ctypes
import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from sgdlm.engines.cuda.device import DRIVER, EXTRAS, one_line
from sgdlm.errors import DeviceError

_DEVICE_FILES = Path("/dev")
_STUB_LIBRARY, _NO_DEVICE = 34, 100  # Statuses of cuInit.

_TO_CUDA12 = "install sgdlm[cuda12] in a new environment"


def startup_failure() -> str | None:
    """Why CUDA cannot start on this process's GPU, and the way out.

    None if it can, if there is no GPU, or if CUDA_VISIBLE_DEVICES hides them all. Makes no CUDA context.
    """
    if _hidden_on_purpose() or not _gpu_present():
        return None
    failure = _diagnose()
    return failure and f"{failure}, or use --device cpu."


def require_startup() -> None:
    if failure := startup_failure():
        raise DeviceError(failure)


def _hidden_on_purpose() -> bool:
    """Tell whether CUDA_VISIBLE_DEVICES begins with no device, such as "" or -1, and so hides them all."""
    return not re.match(r"\s*(\d|GPU-|MIG-)", os.environ.get("CUDA_VISIBLE_DEVICES", "0"))


def _gpu_present() -> bool:
    # A container or a Slurm job may see cards that are not its own, so only one that is ours to use counts.
    usable = any(os.access(file, os.R_OK | os.W_OK) for file in _DEVICE_FILES.glob("nvidia[0-9]*"))
    return usable or _driver_status() not in (None, _STUB_LIBRARY, _NO_DEVICE)


def _driver_status() -> int | None:
    """What cuInit returns, or None without the driver's library."""
    try:
        return int(ctypes.CDLL(DRIVER).cuInit(0))
    except (OSError, AttributeError):
        return None


def _diagnose() -> str | None:
    if _driver_status() is None:
        return f"the NVIDIA driver's {DRIVER} cannot be loaded. Install the driver"
    try:
        runtime = import_module("cupy").cuda.runtime
    except Exception as error:  # A broken installation can raise anything.
        return f"CuPy cannot be imported ({one_line(error)}). Install {EXTRAS}"
    try:
        return _unfit_card(runtime)
    except Exception as error:
        if "InsufficientDriver" in str(error):
            way_out = f"Update it, {_TO_CUDA12} if nvidia-smi shows CUDA 12"
            return f"the NVIDIA driver is too old for this CuPy ({one_line(error)}). {way_out}"
        return f"CUDA cannot start ({one_line(error)}). {_what_to_check()}"


def _unfit_card(runtime: Any) -> str | None:
    if not runtime.getDeviceCount():
        return f"CUDA finds no device. {_what_to_check()}"
    card = runtime.getDeviceProperties(runtime.getDevice())
    target = 10 * card["major"] + card["minor"]
    # CUDA 13 counts such a card, and fails only when the first kernel is compiled.
    if target < 75 and runtime.runtimeGetVersion() >= 13000:
        return (
            f"{card['name'].decode()} is sm_{target}, and CUDA 13 compiles only for sm_75 and later. "
            f"Whatever version nvidia-smi shows, {_TO_CUDA12}"
        )
    return None


def _what_to_check() -> str:
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return "Check `nvidia-smi`" + (f" and CUDA_VISIBLE_DEVICES={visible}" if visible else "")
