"""`sgdlm study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import day_progress, print_table
from sgdlm.cli.scores import coverage_cells, coverage_headings, score_cells, score_differences, score_headings
from sgdlm.config import STUDY_MODELS, StudyConfig


def study(
    context: typer.Context,
    source: options.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the stores and the report.")],
    config_file: options.ConfigFile = None,
    # The settings below reach `build_settings` by name, through the context.
    models: Annotated[
        str | None, typer.Option(metavar="A,B", help=f"Run only some of {', '.join(STUDY_MODELS)}.")
    ] = None,
    values: options.Values = None,
    percent: options.Percent = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    events: options.Events = None,
    train_until: options.TrainUntil = None,
    tune_until: options.TuneUntil = None,
    until: options.Until = None,
    calendar: options.Calendar = None,
    allow_gap: options.AllowGap = None,
    preset: options.StudyPreset = None,
    parents: options.Parents = None,
    horizon: options.Horizon = None,
    importance_draws: options.ImportanceDraws = None,
    draws: options.Draws = None,
    seed: options.Seed = None,
    device: options.Device = None,
    threads: options.Threads = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    cluster_timeout: options.ClusterTimeout = None,
) -> None:
    """Run the paper's evaluation: choose parents, tune, and compare the models on the remaining days."""
    config = options.build_settings(StudyConfig, config_file, context.params)

    from sgdlm.evaluation.study.paper import run_study

    _print_results(out, run_study(source, out, config, day_progress))

    from sgdlm.report import write_report

    write_report(out, out / "report.html")
    print(f"\nReport: {out / 'report.html'}")


def _print_results(folder: Path, manifest: dict[str, Any]) -> None:
    from sgdlm.evaluation import comparison, scores

    stores = {name: folder / model["store"] for name, model in manifest["models"].items()}
    pooled = {name: scores.evaluate(store).isel(horizon=0) for name, store in stores.items()}
    reference = next(iter(stores))
    first = pooled[reference]
    print(f"Days scored: {first['days'].item():,} ({first.first_day} to {first.last_day})")
    print("\nOutcomes inside the centred one-step intervals, %")
    rows = [[name, *coverage_cells(each)] for name, each in pooled.items()]
    print_table(["Model", *coverage_headings(first)], rows)
    print("\nScores")
    headings = ["Model", *score_headings()]
    print_table(headings, [[name, *score_cells(each)] for name, each in pooled.items()])
    if others := list(stores)[1:]:
        compared = comparison.compare(stores, reference=reference)
        print(f"\nLess the scores of {reference}, ± one standard error")
        rows = [[name, *score_differences(compared.sel(model=name))] for name in others]
        print_table(headings, rows)
