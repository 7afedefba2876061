"""R-hat and effective sizes from ranks (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import fft, special, stats

from sgdlm.model.arrays import Floats

HIGHEST_R_HAT, LOWEST_ESS = 1.05, 200
_FEWEST_DRAWS = 8


class Diagnosis(NamedTuple):
    r_hat: float
    ess_bulk: float
    ess_tail: float


def diagnose(draws: Floats) -> Diagnosis:
    """Of (chain, draw). Chains too short to tell, or that never moved, count as one draw."""
    if draws.shape[1] < _FEWEST_DRAWS or not np.ptp(draws, axis=1).any():
        return Diagnosis(math.inf, 1.0, 1.0)
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    scores, folded = _normal_scores(halves), _normal_scores(abs(halves - np.median(draws)))
    low, high = np.quantile(draws, [0.05, 0.95])
    with np.errstate(all="ignore"):
        tails = min(_ess(halves <= low), _ess(halves < high))
        return Diagnosis(float(np.fmax(_r_hat(scores), _r_hat(folded))), _ess(scores), tails)


def _normal_scores(draws: Floats) -> Floats:
    return special.ndtri((stats.rankdata(draws).reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Floats) -> tuple[float, float]:
    """Within chains, and over all."""
    return draws.var(axis=1, ddof=1).mean(), draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1)


def _r_hat(draws: Floats) -> float:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _ess(draws: np.ndarray) -> float:
    length, (within, overall) = draws.shape[1], _variances(draws)
    power = abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - fft.irfft(power.mean(axis=0))[:length] / length) / overall
    correlations[0] = 1
    # Geyer's rule: sums of neighbours are positive and fall, until noise takes over.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(draws.size / max(time, 1 / math.log10(draws.size))) if overall else 1.0


def diagnose_cells(draws: Floats) -> Floats:
    """(statistic, ...) of (chain, draw, ...). NaN for a cell that the prior holds at zero."""
    found = np.full((len(Diagnosis._fields), *draws.shape[2:]), np.nan)
    for cell in np.ndindex(draws.shape[2:]):
        if (own := draws[..., *cell]).any() or not cell:
            found[:, *cell] = diagnose(own)
    return found


def with_diagnostics(draws: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """As coordinates, so that ArviZ does not take them for parameters."""
    return draws.assign_coords(
        {
            f"{name}_{statistic}": (draws[name].dims[2:], values)
            for name in names
            for statistic, values in zip(Diagnosis._fields, diagnose_cells(draws[name].values), strict=True)
        }
    )


def worst(draws: xr.Dataset, name: str) -> tuple[float, float]:
    """A parameter's highest R-hat and lowest effective size."""
    sizes = (draws[f"{name}_ess_{part}"].min().item() for part in ("bulk", "tail"))
    return draws[f"{name}_r_hat"].max().item(), min(sizes)


def is_poor(draws: xr.Dataset, name: str) -> bool:
    r_hat, size = worst(draws, name)
    return r_hat > HIGHEST_R_HAT or size < LOWEST_ESS
