"""Whether two stores of the same days agree: bit for bit, or far within their Monte Carlo error.

Devices draw the same random numbers, and differ by rounding. Now and then that rounding rejects a gamma
variate on one device only, which replaces one draw, and so may move a far quantile by a rank.
"""

import numpy as np
import xarray as xr

from benchmarks.gpu_check.commands import Failed

# In Monte Carlo errors, where other random numbers would give about one: of any single value, and of the
# mean over any one day, series, horizon or probability.
_LARGEST, _LARGEST_MEAN = 3.0, 0.1
_FRACTIONS = ("pit", "market_pit", "entropy", "sign_flips")


def check_equal(found: xr.Dataset, expected: xr.Dataset) -> str:
    _check_alike(found, expected)
    if unequal := [str(name) for name in expected if not found[name].equals(expected[name])]:
        raise Failed(f"these differ from the plain GPU run's: {', '.join(unequal)}")
    return f"{_extent(found)} equal the plain GPU run's bit for bit."


def check_close(found: xr.Dataset, expected: xr.Dataset, draws: int) -> str:
    _check_alike(found, expected)
    faults, worst = [], (0.0, 0.0)
    for name, values in expected.items():
        if values.dtype.kind != "f":
            faults += [f"{name} differs"] * (not found[name].equals(values))
            continue
        largest, mean = _errors(found[name], values, _spread(str(name), expected, draws) / np.sqrt(draws))
        worst = max(worst[0], largest), max(worst[1], mean)
        if largest > _LARGEST or mean > _LARGEST_MEAN:
            faults.append(f"{name} is off by {_sizes(largest, mean)}")
    if faults:
        raise Failed("the GPU's store disagrees with the CPU's:\n" + "\n".join(faults))
    scores = " and ".join(f"{store['log_score'].mean().item():.4f}" for store in (found, expected))
    return f"{_extent(found)} are the CPU's to {_sizes(*worst)}. The mean log scores are {scores}."


def _check_alike(found: xr.Dataset, expected: xr.Dataset) -> None:
    if set(found) != set(expected) or not found.coords.equals(expected.coords):
        raise Failed(f"the stores have other variables or labels:\n{found}\n{expected}")
    if not (found["forecast_sd"] > 0).any(["horizon", "series"]).all():
        raise Failed("some days have no forecast.")


def _spread(name: str, store: xr.Dataset, draws: int) -> xr.DataArray | float:
    """Roughly the variable's Monte Carlo error, times the root of the number of draws."""
    values = store[name]
    if "probability" in values.dims:
        probability = values["probability"]
        return np.sqrt(probability * (1 - probability)) * abs(values.differentiate("probability"))
    if name in ("forecast_mean", "forecast_sd"):
        return store["forecast_sd"]
    if name == "coefficient":
        # Its errors add up from day to day, each as large as the weights vary. The 1e-4 is for rounding.
        return 7 * abs(values).mean() * np.sqrt((draws / store["ess"] - 1).sum() + 1e-4)
    if name == "log_score":
        return np.sqrt(store["observed_count"])
    return 0.5 if name in _FRACTIONS else abs(values).mean()


def _errors(found: xr.DataArray, expected: xr.DataArray, unit: xr.DataArray | float) -> tuple[float, float]:
    """The largest difference in that unit, and the largest mean of them over one label."""
    same = (found == expected) | (found.isnull() & expected.isnull())
    errors = (abs(found - expected) / unit).fillna(np.inf).where(~same, 0)
    means = [errors.mean(set(errors.dims) - {dim}).max().item() for dim in errors.dims]
    return errors.max().item(), max(means)


def _sizes(largest: float, mean: float) -> str:
    return (
        f"{largest:.2g} Monte Carlo errors in a value ({_LARGEST:g} allowed), "
        f"and {mean:.2g} in a mean ({_LARGEST_MEAN:g} allowed)"
    )


def _extent(store: xr.Dataset) -> str:
    return f"{len(store)} variables of {store.sizes['time']:,} days and {store.sizes['series']:,} series"
