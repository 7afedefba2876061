"""`sgdlm bugs`."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from sgdlm.cli import options
from sgdlm.cli.console import print_table, say, show
from sgdlm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def _pmmh(flag: str, metavar: str, meaning: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=meaning, rich_help_panel="PMMH")


def bugs(
    source: Annotated[Path, typer.Argument(metavar="MODEL.bug", help="A model in the BUGS language.")],
    out: options.Results,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Values by name, as JSON, an R dump or a WinBUGS list."),
    ] = None,
    monitor: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A variable to report, or a part such as c[2:10]."),
    ] = None,
    particles: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Default: 4000, or for PMMH as many as it needs.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="Seeds the filter and the data block.")] = 0,
    smooth: Annotated[Literal["genealogy", "backward"] | None, typer.Option(help="Smooth as well.")] = None,
    proposal: Annotated[Literal["auto", "prior"], typer.Option(help="auto: exact where possible.")] = "auto",
    density: Annotated[bool, typer.Option("--density", help="Estimate densities as well.")] = False,
    skip_data_block: Annotated[
        bool, typer.Option("--skip-data-block", help="Take all data from --data, and simulate none.")
    ] = False,
    parameters: Annotated[
        list[str] | None, _pmmh("--parameters", "A,B,C", "Sample these nodes by PMMH, in place of filtering.")
    ] = None,
    draws: Annotated[int | None, _pmmh("--draws", "N", "Draws kept for each chain. Default: 1000.")] = None,
    warmup: Annotated[
        int | None, _pmmh("--warmup", "N", "The most effort to spend on it. Default: 500.")
    ] = None,
    chains: Annotated[int | None, _pmmh("--chains", "N", "Default: 4.")] = None,
    resume: Annotated[Path | None, _pmmh("--resume", "PATH.zarr", "Earlier draws, to continue.")] = None,
) -> None:
    """Run a BUGS model through the particle filter, or sample its parameters by PMMH."""
    given = {"draws": draws, "warmup": warmup, "chains": chains, "resume": resume}
    sampling: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if sampling and not parameters:
        raise InputError(f"--{next(iter(sampling))} is for PMMH. Name the nodes to sample with --parameters.")
    if parameters and (smooth or density):
        raise InputError("PMMH gives draws, which are smoothed already. Leave out --smooth and --density.")

    from sgdlm.smc.bugs import load
    from sgdlm.store.results import read_results, vacant_path, write_results

    vacant_path(out)
    model = load(source, data, proposal=proposal, seed=seed, skip_data_block=skip_data_block)
    if parameters:
        sampling |= {"resume": read_results(resume)} if resume else {}
        results = model.pmmh(parameters, monitor or (), particles=particles, seed=seed, **sampling)
        write_results(results.assign_attrs(seed=seed), out)
        print_table(["Parameter", "Mean", "SD", "5%", "95%", "R-hat", "ESS"], list(_summary(results)))
        count, used = results["accepted"].size, results.attrs["particles"]
        show(f"{count:,} draws, with {used:,} particles, written to {out}")
        return
    chosen = Counter((node.partition("[")[0], kind) for node, kind in model.proposals.items())
    for (name, kind), count in chosen.items():
        say(f"{name}: {kind} proposal for {count:,} node{'s' * (count > 1)}")
    particles = particles or 4000
    results = model.filter(monitor or (), particles=particles, seed=seed, smooth=smooth, density=density)
    write_results(results.assign_attrs(particles=particles, seed=seed), out)
    show(f"log-likelihood {results['log_likelihood'].item():.4f}; results written to {out}")


def _summary(draws: "xr.Dataset") -> Iterator[list[str]]:
    import numpy as np

    for name in (str(name) for name in draws.data_vars if f"{name}_r_hat" in draws.coords):
        sizes = np.minimum(draws[f"{name}_ess_bulk"].values, draws[f"{name}_ess_tail"].values)
        for cell in np.ndindex(draws[name].shape[2:]):
            own, index = draws[name].values[..., *cell], ",".join(str(each + 1) for each in cell)
            figures = (f"{x:.4g}" for x in (own.mean(), own.std(), *np.quantile(own, [0.05, 0.95])))
            r_hat = draws[f"{name}_r_hat"].values[cell]
            yield [f"{name}[{index}]" if cell else name, *figures, f"{r_hat:.3f}", f"{sizes[cell]:.0f}"]
