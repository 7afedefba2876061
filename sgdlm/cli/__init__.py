"""The `sgdlm` command. Each command imports its heavy modules when called, so that `--help` is instant."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

import sgdlm
from sgdlm.cli import bugs, counterfactual, demo, doctor, risk, scores, stores, volatility
from sgdlm.cli.console import messages_on_stderr, say, show
from sgdlm.cli.signals import Stopped, stopping_on_signals
from sgdlm.errors import InputError, SgdlmError


class _BareSwitches:
    """Typer's help shows `<bool>` after a switch, as if it took a value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_BareSwitches, TyperCommand): ...


class _Group(_BareSwitches, TyperGroup): ...


app = typer.Typer(cls=_Group, add_completion=False, pretty_exceptions_enable=False)
for _function in (
    demo.demo,
    stores.run,
    stores.read,
    stores.status,
    stores.rewind,
    scores.evaluate,
    risk.risk,
    counterfactual.counterfactual,
    scores.report,
    scores.study,
    doctor.doctor,
    volatility.volatility,
    bugs.bugs,
):
    app.command(cls=_Command)(_function)


def _print_version(wanted: bool) -> None:
    if wanted:
        show(f"sgdlm {sgdlm.__version__}")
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
    if isinstance(sys.stdout, io.TextIOWrapper):  # A series' name may be beyond the locale's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with stopping_on_signals(), messages_on_stderr():
            return app(arguments, prog_name="sgdlm", standalone_mode=False) or 0
    except Stopped as stop:
        say(f"stopped by {stop.signal.name}. Whatever was committed is whole; run again to carry on.")
        return 128 + stop.signal
    except typer.TyperException as error:
        message = " ".join(error.format_message().splitlines())
        return _fail(f"{message.rstrip('.')}. See --help.".replace("?.", "?"), error.exit_code)
    except InputError as error:
        return _fail(str(error), 2)
    except (SgdlmError, OSError) as error:
        return _fail(str(error), 1)
    except (MemoryError, RuntimeError) as error:
        # A thread cannot start if its stack finds no room.
        if isinstance(error, RuntimeError) and "can't start new thread" not in str(error):
            raise
        cause = f" ({error!s:.100})" * bool(str(error))
        advice = "Use fewer series, draws or threads, or a shorter horizon."
        return _fail(f"out of memory{cause}. Whatever was committed is whole. {advice}", 1)


def _fail(message: str, exit_status: int) -> int:
    say(f"error: {message}")
    return exit_status
