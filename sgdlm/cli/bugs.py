"""`sgdlm bugs`."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal

import typer

from sgdlm.cli.console import say


def bugs(
    source: Annotated[Path, typer.Argument(metavar="MODEL.bug", help="A model in the BUGS language.")],
    out: Annotated[Path, typer.Option(metavar="PATH.zarr", help="A new path for the results.")],
    data: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Values by name; null is missing.")
    ] = None,
    monitor: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A variable to summarise; repeat for more.")
    ] = None,
    particles: Annotated[int, typer.Option(metavar="N", min=1, help="Particles in the filter.")] = 4000,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="Seeds the filter and the data block.")] = 0,
    smooth: Annotated[Literal["genealogy", "backward"] | None, typer.Option(help="Smooth as well.")] = None,
    proposal: Annotated[Literal["auto", "prior"], typer.Option(help="auto: exact where possible.")] = "auto",
    density: Annotated[bool, typer.Option("--density", help="Estimate densities as well.")] = False,
) -> None:
    """Run a BUGS model through the particle filter."""
    from sgdlm.io.results import vacant_path, write_results
    from sgdlm.smc.bugs import load

    vacant_path(out)
    model = load(source, data, proposal=proposal, seed=seed)
    chosen = Counter((node.partition("[")[0], kind) for node, kind in model.proposals.items())
    for (name, kind), count in chosen.items():
        say(f"{name}: {kind} proposal for {count:,} node{'s' * (count > 1)}")
    names = [name.strip() for each in monitor or () for name in each.split(",")]
    results = model.filter(names, particles=particles, seed=seed, smooth=smooth, density=density)
    write_results(results.assign_attrs(particles=particles, seed=seed), out)
    print(f"log-likelihood {results['log_likelihood'].item():.4f}; results written to {out}")
