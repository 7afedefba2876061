"""The `sgdlm` command. Each command imports its heavy modules when called, so that `--help` is instant."""

from collections.abc import Sequence
from typing import Annotated

import typer

import sgdlm
from sgdlm.cli import (
    bugs,
    counterfactual,
    demo,
    doctor,
    evaluate,
    read,
    report,
    rewind,
    risk,
    run,
    status,
    study,
    volatility,
)
from sgdlm.cli.console import messages_on_stderr, say
from sgdlm.cli.signals import Stopped, stopping_on_signals
from sgdlm.errors import InputError, SgdlmError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(demo.demo)
app.command()(run.run)
app.command()(read.read)
app.command()(status.status)
app.command()(rewind.rewind)
app.command()(evaluate.evaluate)
app.command()(risk.risk)
app.command()(counterfactual.counterfactual)
app.command()(report.report)
app.command()(study.study)
app.command()(doctor.doctor)
app.command()(volatility.volatility)
app.command()(bugs.bugs)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sgdlm {sgdlm.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Joint forecasts of many time series with Simultaneous Graphical Dynamic Linear Models."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and give its exit status.

    0 is done, 2 bad input or settings, 3 an unhealthy store, 128 + N stopped by signal N, 1 anything else.
    """
    try:
        with stopping_on_signals(), messages_on_stderr():
            return app(arguments, prog_name="sgdlm", standalone_mode=False) or 0
    except Stopped as stop:
        say(f"stopped by {stop.signal.name}. Whatever was committed is whole; run again to carry on.")
        return 128 + stop.signal
    except typer.TyperException as error:
        return _fail(f"{error.format_message().rstrip('.')}. See --help.".replace("?.", "?"), error.exit_code)
    except InputError as error:
        return _fail(str(error), 2)
    except (SgdlmError, OSError) as error:
        return _fail(str(error), 1)


def _fail(message: str, exit_status: int) -> int:
    say("error: " + " ".join(message.splitlines()))
    return exit_status
