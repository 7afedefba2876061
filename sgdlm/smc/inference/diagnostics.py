"""R-hat and effective sizes from ranks (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.model.arrays import Floats

HIGHEST_R_HAT, LOWEST_ESS = 1.05, 200
_FEWEST_DRAWS = 8


class Diagnosis(NamedTuple):
    r_hat: float
    ess_bulk: float
    ess_tail: float


def diagnose(draws: Floats) -> Diagnosis:
    """Diagnose draws (chain, draw). Chains that are too short to tell, or never moved, count as one draw."""
    from arviz_stats.base import array_stats  # It takes a second to load.

    if draws.shape[1] < _FEWEST_DRAWS or not np.ptp(draws, axis=1).any():
        return Diagnosis(math.inf, 1.0, 1.0)
    half = draws.shape[1] // 2
    # ArviZ's R-hat needs two chains, and a lone chain that drifts must still be caught.
    chains = draws if len(draws) > 1 else draws[0, -2 * half :].reshape(2, half)
    with np.errstate(all="ignore"):
        return Diagnosis(
            float(array_stats.rhat(chains)),
            float(array_stats.ess(draws, method="bulk")),
            float(array_stats.ess(draws, method="tail", prob=0.05)),
        )


def with_diagnostics(draws: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Add NAME_r_hat, NAME_ess_bulk and NAME_ess_tail, as coordinates so that ArviZ takes none for a draw."""
    coords: dict[str, tuple] = {}
    for name in names:
        values, axes = draws[name].values, draws[name].dims[2:]
        found = np.full((len(Diagnosis._fields), *values.shape[2:]), np.nan)
        for cell in np.ndindex(values.shape[2:]):
            if values[..., *cell].any() or not cell:  # A cell that the prior holds at zero keeps NaN.
                found[:, *cell] = diagnose(values[..., *cell])
        coords |= {f"{name}_{field}": (axes, found[row]) for row, field in enumerate(Diagnosis._fields)}
    return draws.assign_coords(coords)


def worst(draws: xr.Dataset, name: str) -> tuple[float, float]:
    """Return a parameter's highest R-hat and lowest effective size."""
    sizes = (draws[f"{name}_ess_{part}"].min().item() for part in ("bulk", "tail"))
    return draws[f"{name}_r_hat"].max().item(), min(sizes)
