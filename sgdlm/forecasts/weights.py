"""Portfolios of least variance under equality constraints."""

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import FiniteFloat
from scipy.linalg import cho_factor, cho_solve

from sgdlm.arguments import checked
from sgdlm.errors import InputError
from sgdlm.inputs.portfolios import Labelled, as_numbers
from sgdlm.model.arrays import Floats

_ROUNDING = 1e-4  # of a correlation


@checked
def optimal_weights(
    covariance: xr.DataArray | pd.DataFrame,
    *,
    mean: Labelled | None = None,
    target_return: FiniteFloat | None = None,
    neutral_to: str | int | Labelled | None = None,
) -> xr.DataArray:
    """Find the weights of least variance that sum to one. Short positions are allowed.

    Parameters
    ----------
    covariance : xarray.DataArray (series, other_series) or pandas.DataFrame
        The returns' covariance, as `sgdlm.covariance` gives it.
    mean : mapping, pandas.Series or xarray.DataArray, optional
        Each series' expected return. It goes with `target_return`.
    target_return : float, optional
        The expected return that the portfolio must have.
    neutral_to : str, int or mapping, optional
        A portfolio to be uncorrelated with; or a series, which is then also not held.

    Returns
    -------
    xarray.DataArray (series,)

    Examples
    --------
    >>> import pandas as pd, sgdlm
    >>> sigma = pd.DataFrame([[1, 0], [0, 4]], index=["A", "B"], columns=["A", "B"])
    >>> sgdlm.optimal_weights(sigma).values
    array([0.8, 0.2])
    """
    sigma = _as_frame(covariance)
    neutral_to = str(neutral_to) if isinstance(neutral_to, int) else neutral_to
    names = sigma.index
    constraints = [(np.ones(len(names)), 1.0)]
    if (mean is None) != (target_return is None):
        raise InputError("a target needs both mean and target_return. Give both, or neither.")
    if mean is not None and target_return is not None:
        constraints.append((_means(mean, names), target_return))
    if neutral_to is not None:
        market = _holdings({neutral_to: 1.0} if isinstance(neutral_to, str) else neutral_to, names)
        constraints.append((sigma.values @ market, 0.0))
        if isinstance(neutral_to, str):
            constraints.append((market, 0.0))
    rows, values = map(np.array, zip(*constraints, strict=True))
    weights = _least_variance(sigma.values, rows, values)
    labels = covariance["series"] if isinstance(covariance, xr.DataArray) else covariance.index
    attrs = {"long_name": "weight", "units": "1"}
    return xr.DataArray(weights, {"series": labels.to_numpy()}, name="weight", attrs=attrs)


def _as_frame(covariance: xr.DataArray | pd.DataFrame) -> pd.DataFrame:
    if isinstance(covariance, xr.DataArray) and set(covariance.dims) == {"series", "other_series"}:
        covariance = pd.DataFrame(covariance.transpose("series", "other_series").to_pandas())
    if isinstance(covariance, pd.DataFrame):
        frame = covariance.rename(index=str, columns=str)
        if frame.index.is_unique and sorted(frame.index) == sorted(frame.columns):
            return _symmetric(frame[frame.index])
    raise InputError(
        "covariance: it needs the same labels along series and other_series. See sgdlm.covariance."
    )


def _symmetric(sigma: pd.DataFrame) -> pd.DataFrame:
    """Refuse an asymmetric matrix. Cholesky's method reads one triangle, and would not notice."""
    values = sigma.to_numpy(float)
    sd = np.sqrt(abs(values.diagonal()))
    if not np.isfinite(values).all() or (abs(values - values.T) > _ROUNDING * np.outer(sd, sd)).any():
        raise InputError("covariance: it is not finite and symmetric. Fill in both of its triangles.")
    return sigma


def _means(mean: Labelled, names: pd.Index) -> Floats:
    numbers = as_numbers(mean, "mean", only=set(names))
    if lacking := [name for name in names if name not in numbers]:
        raise InputError(f"mean: {lacking[0]} has none. Give one for every series of the covariance.")
    return np.array([numbers[name] for name in names])


def _holdings(portfolio: Labelled, names: pd.Index) -> Floats:
    numbers = as_numbers(portfolio, "neutral_to")
    if unknown := [name for name in numbers if name not in names]:
        raise InputError(f"neutral_to: {unknown[0]} is not in the covariance. Correct or remove it.")
    return np.array([numbers.get(name, 0.0) for name in names])


def _least_variance(sigma: Floats, rows: Floats, values: Floats) -> Floats:
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.all() or np.linalg.matrix_rank(rows / lengths[:, None], tol=1e-7) < len(rows):
        raise InputError("the constraints contradict or repeat each other. Drop one, or add series.")
    rows, values = rows / lengths[:, None], values / lengths
    try:
        directions = cho_solve(cho_factor(sigma), rows.T)
    except ValueError:
        raise InputError("covariance: it is not positive definite. Use that of sgdlm.covariance.") from None
    return directions @ np.linalg.solve(rows @ directions, values)
