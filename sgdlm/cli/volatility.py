"""`sgdlm volatility`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import say, show
from sgdlm.errors import InputError
from sgdlm.limits import MAX_PARTICLES


@options.setting_flags(*options.READING, "seed", "threads", "workers", "scheduler")
def volatility(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="Prices, as for `sgdlm read`, or one column without dates."),
    ],
    out: options.Results,
    particles: Annotated[
        int, typer.Option(metavar="N", min=1, max=MAX_PARTICLES, help="Particles while fitting.")
    ] = 1000,
    kept: Annotated[int, typer.Option("--draws", metavar="N", min=1, help="Draws kept per chain.")] = 500,
    warmup: Annotated[int, typer.Option(metavar="N", min=0, help="The most effort to spend on it.")] = 250,
    chains: Annotated[int, typer.Option(metavar="N", min=1, help="Chains per series.")] = 2,
    **settings: Any,
) -> None:
    """Fit and filter stochastic volatility for each series."""
    config = options.build_config(None, {**settings, "device": "cpu"})

    from sgdlm.inputs.quotes import read_history
    from sgdlm.inputs.reading.options import Caller, ReadOptions
    from sgdlm.inputs.reading.undated import read_undated
    from sgdlm.smc.inference.volatility import Effort, fit_volatility
    from sgdlm.store.results import vacant_path, write_results
    from sgdlm.values.kinds import kind_named

    kind_named(config.values).require("volatility")
    vacant_path(out)
    reading = ReadOptions(**{name: settings[name] for name in options.READING})
    caller = Caller(flags_only=True)
    try:
        quotes = read_history(source, reading, caller)
        returns, notes, unit = quotes.observed, list(quotes.notes), "days"
    except InputError:
        if not (undated := read_undated(source, reading, caller)):
            raise
        (returns, notes), unit = undated, "rows"
    steps, series = returns.shape
    for note in (*notes, f"fitting {series:,} series over {steps:,} {unit}"):
        say(note)
    results = fit_volatility(returns, Effort(particles, kept, warmup, chains), config)
    write_results(results, out)
    show(f"{results.sizes['series']:,} series written to {out}")
