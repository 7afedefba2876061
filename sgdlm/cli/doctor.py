"""`sgdlm doctor`."""

from typing import Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import show


@options.setting_flags(*options.HARDWARE)
def doctor(**settings: Any) -> None:
    """Show versions and devices, and check each engine against the dense reference."""
    config = options.build_config(None, settings)

    from sgdlm.cli.diagnosis import examine

    failed = False
    for finding in examine(config):
        show(f"{finding.subject}: {'FAILED: ' * finding.failed}{finding.text}")
        failed |= finding.failed
    raise typer.Exit(int(failed))
