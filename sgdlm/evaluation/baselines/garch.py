"""A GJR-GARCH(1,1) with Student-t errors and mean zero for each series, fitted by `arch` on its past."""

import warnings
from collections.abc import Iterable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from sgdlm.errors import InputError
from sgdlm.model.arrays import Flags, Floats, Integers, Singles

MISSING_ARCH = "the model garch-dcc needs the package arch. Install it with: pip install 'sgdlm[garch]'"
FIT_DAYS = 2500
# ω, α, γ, β and ν for returns of variance one: where fits start, and what serves when there is none.
TYPICAL = np.array([0.01, 0.02, 0.08, 0.93, 6.0])
_FEWEST_MOVES = 250
_REFIT_AFTER = np.timedelta64(365, "D")
_STALLED = 8  # SLSQP's status when its line search finds no way up
_MOST_OUTSIDE = 0.05  # of a fit's own returns, outside its 99% intervals


def has_arch() -> bool:
    return find_spec("arch") is not None


def require_arch() -> None:
    if not has_arch():
        raise InputError(MISSING_ARCH)


class Garch(NamedTuple):
    """Covers every series seen so far. Those never fitted have NaN parameters and variance."""

    returns: Singles  # (up to FIT_DAYS, n), NaN where unfit
    parameters: Floats  # (5, n) as in TYPICAL
    variance: Floats  # (n,) of the next return
    fitted_on: np.ndarray  # (n,) the close of the last fit
    fitted_moves: Integers  # (n,) non-zero returns in that fit

    @staticmethod
    def unfitted(returns: Floats) -> "Garch":
        series = returns.shape[1]
        return Garch(
            returns[-FIT_DAYS:].astype(np.float32),
            np.full((len(TYPICAL), series), np.nan),
            np.full(series, np.nan),
            np.full(series, np.datetime64("NaT", "ns")),
            np.zeros(series, np.int64),
        )

    @property
    def dof(self) -> Floats:
        return self.parameters[4]

    def widened(self, series: int) -> "Garch":
        if not (extra := series - len(self.variance)):
            return self
        new = Garch.unfitted(np.full((len(self.returns), extra), np.nan))
        pairs: Iterable[tuple[Any, Any]] = zip(self, new, strict=True)
        return Garch._make(map(np.hstack, pairs))

    def after(self, returns: Floats) -> "Garch":
        """Learn from the returns (n,). A NaN leaves the variance as it is, as the fits skip it too."""
        variance = _next_variance(self.parameters, self.variance, returns)
        return self._replace(
            returns=np.concatenate([self.returns[1 - FIT_DAYS :], returns[None]], dtype=np.float32),
            variance=np.where(np.isnan(returns), self.variance, variance),
        )

    def refitted(
        self, members: Integers, time: np.datetime64
    ) -> tuple["Garch", dict[int, Floats], list[int]]:
        """Fit the members that are new, were fitted a year ago, or have doubled their history since.

        Also gives their standardised returns (days,), and those of them whose fit failed.
        """
        moves = np.count_nonzero(np.abs(self.returns) > 0, axis=0)
        due: Flags = (moves >= 2 * self.fitted_moves) | (time - self.fitted_on >= _REFIT_AFTER)
        # After FIT_DAYS of a peg there is nothing left to fit, and the last fit stays.
        chosen = members[(due & (moves > 0))[members]]
        new = Garch._make([self.returns, *(field.copy() for field in self[1:])])
        new.fitted_on[chosen], new.fitted_moves[chosen] = time, moves[chosen]
        residuals, failed = {}, []
        for series in chosen.tolist():
            returns = self.returns[:, series].astype(float)
            known = ~np.isnan(returns)
            parameters, variances, failure = _fit(returns[known])
            new.parameters[:, series] = parameters
            new.variance[series] = _next_variance(parameters, variances[-1], returns[known][-1])
            returns[known] /= np.sqrt(variances)
            residuals[series] = returns
            if failure:
                failed.append(series)
        return new, residuals, failed


def expected_variances(parameters: Floats, variance: Floats, horizon: int) -> Floats:
    """Return the expected variance (horizon, m) of each single day ahead."""
    omega, alpha, gamma, beta, _ = parameters
    days = [variance]
    for _ in range(horizon - 1):
        days.append(omega + (alpha + gamma / 2 + beta) * days[-1])
    return np.array(days)


def error_quantile(dof: Floats | float, probability: Floats | float) -> Floats:
    """Return a quantile of the Student-t errors, which have variance one."""
    return stdtrit(dof, probability) * np.sqrt((dof - 2) / dof)


def _next_variance(parameters: Floats, variance: Floats, returns: Floats) -> Floats:
    omega, alpha, gamma, beta, _ = parameters
    # The optimiser meets α + γ ≥ 0 only to its tolerance.
    return omega + np.maximum(alpha + gamma * (returns < 0), 0) * returns**2 + beta * variance


def _covers_its_returns(fit: Any) -> bool:
    """Tell whether a fit covers its returns. With many zeros, it may be a spike that leaves moves out."""
    edge = error_quantile(fit.params["nu"], 0.995)
    return bool(np.mean(np.abs(fit.std_resid) <= edge) >= 1 - _MOST_OUTSIDE)


def _maximum(model: Any, least: float) -> Any:
    """Return a sound fit whose log-likelihood is at least `least`, or None."""
    stalled = []
    for start in (TYPICAL, None):
        fit = model.fit(disp="off", starting_values=start, show_warning=False)
        if fit.loglikelihood >= least and _covers_its_returns(fit):
            if fit.convergence_flag == 0:
                return fit
            _, alpha, gamma, beta, _ = fit.params
            feasible = alpha + gamma > -0.001 and alpha + gamma / 2 + beta < 1.001
            if fit.convergence_flag == _STALLED and feasible:
                stalled.append(fit)
    # In a corner of the constraints, rounding can stall it at the maximum. Then both starts end alike.
    agree = len(stalled) == 2 and abs(stalled[0].loglikelihood - stalled[1].loglikelihood) < 0.1
    return stalled[0] if agree else None


def _fit(returns: Floats) -> tuple[Floats, Floats, bool]:
    """Return the parameters, each day's variance, and whether a fit was tried and failed."""
    square, enough = np.mean(returns**2), np.count_nonzero(returns) >= _FEWEST_MOVES
    # `arch` changes the warning filters, and its optimiser strays through overflows. The result is checked.
    with warnings.catch_warnings(action="ignore"):
        from arch import arch_model

        model = arch_model(returns / np.sqrt(square), mean="Zero", p=1, o=1, q=1, dist="t", rescale=False)
        typical = model.fix(TYPICAL)
        best = (_maximum(model, typical.loglikelihood) if enough else None) or typical
    parameters = np.asarray(best.params) * [square, 1, 1, 1, 1]
    return parameters, square * np.asarray(best.conditional_volatility) ** 2, bool(enough and best is typical)
