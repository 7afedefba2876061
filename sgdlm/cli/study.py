"""`sgdlm study`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import day_progress, print_table
from sgdlm.cli.scores import coverage_cells, coverage_headings, score_cells, score_differences, score_headings
from sgdlm.config import STUDY_MODELS, Preset, StudyConfig

_DATES = "events", "train_until", "tune_until", "until", "calendar", "allow_gap"
_MODEL = "parents", "horizon", "importance_draws", "draws", "seed"


@options.setting_flags(*options.READING, *_DATES, *_MODEL, *options.HARDWARE)
def study(
    source: options.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the stores and the report.")],
    config_file: options.ConfigFile = None,
    models: Annotated[
        str | None, typer.Option(metavar="A,B", help=f"Run only some of {', '.join(STUDY_MODELS)}.")
    ] = None,
    preset: Annotated[Preset | None, typer.Option(help="The model to study. Default: paper.")] = None,
    **settings: Any,
) -> None:
    """Run the paper's evaluation: choose parents, tune, and compare the models on the remaining days."""
    config = options.build_config(config_file, settings | {"models": models, "preset": preset}, StudyConfig)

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
