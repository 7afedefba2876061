"""`sgdlm doctor`."""

import typer

from sgdlm.cli import options


def doctor(
    context: typer.Context,
    device: options.Device = None,
    threads: options.Threads = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    cluster_timeout: options.ClusterTimeout = None,
) -> None:
    """Show versions and devices, and check each engine against the dense reference."""
    config = options.build_config(None, context.params)

    from sgdlm.cli.diagnosis import examine

    failed = False
    for finding in examine(config):
        print(f"{finding.subject}: {'FAILED: ' * finding.failed}{finding.text}", flush=True)
        failed |= finding.failed
    raise typer.Exit(int(failed))
