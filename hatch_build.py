"""Stop an installation where sgdlm cannot run, before pip tries to build Numba from source."""

import runpy
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class PlatformCheck(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if refusal := runpy.run_path(f"{self.root}/sgdlm/platforms.py")["platform_refusal"]():
            raise SystemExit(f"error: {refusal}")
