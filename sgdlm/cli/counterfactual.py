"""`sgdlm counterfactual`."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sgdlm.cli import options
from sgdlm.cli.console import print_table, show
from sgdlm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_PICTURES = (".png", ".svg", ".pdf")
_MOST_PLOTTED = 12
_SETTINGS = "events", "until", "transform", "parents", "predictors", "draws", "seed", "threads"


@options.setting_flags(*options.READING, *_SETTINGS)
def counterfactual(
    source: options.Input,
    treated: Annotated[list[str], typer.Option(metavar="NAME", help="A treated series; may be repeated.")],
    start: Annotated[str, typer.Option("--from", metavar="DATE", help="The first day that is affected.")],
    out: options.Results,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A .png, .svg or .pdf to draw.")] = None,
    placebos: Annotated[int, typer.Option(metavar="N", min=0, help="Untreated series to try as well.")] = 20,
    config_file: options.ConfigFile = None,
    **settings: Any,
) -> None:
    """What the treated series would have done without an intervention, and its effect."""
    config = options.build_config(config_file, settings)

    from sgdlm.queries.counterfactual import counterfactual as compute
    from sgdlm.store.results import vacant_path, write_results

    if plot and (plot.suffix.lower() not in _PICTURES or plot.is_dir()):
        raise InputError(f"{plot}: give the plot a file name that ends in one of {', '.join(_PICTURES)}.")
    vacant_path(out)
    result = compute(source, treated, start, config, placebos=placebos)
    write_results(result, out)
    _print_effects(result)
    show("", f"The results are in {out}.")
    if plot:
        _save_plot(result, plot)


def _print_effects(result: "xr.Dataset") -> None:
    from sgdlm.inputs.spacing import row_name
    from sgdlm.values.kinds import kind_of

    first, last = (str(time)[:10] for time in result["time"].values[[0, -1]])
    wording = kind_of(result).wording
    units = f", in {wording.noun}s" if wording.units else ""
    show(f"Mean effect a {row_name(result.attrs)}, from {first} to {last}{units}")
    table = result["mean_effect_quantile"].sel(probability=[0.5, 0.05, 0.95]).to_pandas()
    print_table(
        ["Series", "Median", "5%", "95%"],
        [[name, *(f"{x:,.5g}" for x in row)] for name, row in table.iterrows()],
    )
    low, high = result["placebo_mean_effect_quantile"].sel(probability=[0.05, 0.95]).values.T
    if len(low):
        show("", f"{((low <= 0) & (high >= 0)).sum()} of {len(low)} placebos' 90% intervals hold zero.")


def _save_plot(result: "xr.Dataset", path: Path) -> None:
    from matplotlib.figure import Figure

    from sgdlm.report.plots import effects
    from sgdlm.store.durable import replace_file

    names, picture = result["series"].values[:_MOST_PLOTTED], io.BytesIO()
    figure = Figure(figsize=(7, 3.6 * len(names)), layout="constrained")
    for name, ax in zip(names, figure.subplots(len(names), squeeze=False)[:, 0], strict=True):
        effects.counterfactual(result, name, ax=ax)
    figure.savefig(picture, format=path.suffix.lower()[1:], dpi=150)
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, picture.getvalue())
    show(f"The plot{f' of the first {len(names)}' * (len(names) < result.sizes['series'])} is in {path}.")
