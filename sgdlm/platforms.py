"""Where sgdlm cannot run. The build reads this file too, so it imports nothing of the package."""

import sys
from importlib.util import find_spec

# The platforms, other than Windows, of the wheels of Numba 0.68.
_NUMBA_WHEELS = {"manylinux_2_27_x86_64", "manylinux_2_27_aarch64", "macosx_12_0_arm64"}


def platform_refusal() -> str | None:
    """Say why sgdlm cannot run on this machine, and the way out. None if it can."""
    if sys.platform == "win32":
        return (
            "sgdlm does not run on Windows, since its stores need POSIX locks and renames. "
            "Install it in WSL 2 (`wsl --install`), or in a Linux container."
        )
    if find_spec("numba"):
        return None
    from packaging.tags import platform_tags  # Slow to import.

    if _NUMBA_WHEELS.isdisjoint(platform_tags()):
        return (
            "sgdlm needs Numba, which has no wheel for this platform. It has them for Linux with glibc 2.27, "
            "on x86-64 and Arm, and for macOS 12 on Apple silicon, where Python must be built for arm64. "
            "Elsewhere, as on an Intel Mac or Alpine, use a Debian container. Or install Numba and "
            "hatchling yourself, and give pip --no-build-isolation."
        )
    return None
