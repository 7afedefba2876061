"""Where the gamma shocks lie, given the conditions.

A crash is far likelier as one rare shock than as a rare normal, so shocks from their prior would leave all
the weight to a few draws. A small tempered sampler finds their posterior in the linear model. Each shock that
matters is then proposed from a mixture of gammas with that marginal, and the rest from their prior. That
seldom has one series or two explain all, which their heavy tails allow, so some draws are kept for that.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from sgdlm.engines.first_day import COMMON_ROW, FACTOR_ROW
from sgdlm.engines.scenarios.linear import Linearised
from sgdlm.model.arrays import Floats, Integers

_LEAST_LEVERAGE = 0.005  # on the conditions, of a series whose own shock matters
_PARTICLES, _TEMPERINGS, _SWEEPS, _RATES = 512, 24, 12, 40
_DEFENCE = 0.1  # the share of draws in which some shock is at a rate that the sampler need not have seen
_ALONE, _ALONE_RANGE = 0.25, 3.0  # the share in which one shock explains all, and the range of its log rate
_HELPERS = 1.0  # the mean number of other shocks that are then at any rate


class ShockProposal(NamedTuple):
    """A mixture of gammas for each of q shocks. Each mixture's first gamma is the prior."""

    rows: Integers  # (q,) among a first day's `log_shocks`
    shares: Floats  # (q, gammas)
    shapes: Floats  # (q, gammas)
    rates: Floats  # (q, gammas)
    alone: Floats  # (q, gammas) the shares where it explains nearly all,
    beside: Floats  # (q, gammas) and where another does

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        """Draw the logs (q, count) of the shocks."""
        levels = generator.random((len(self.rows), count, 1))
        together, alone, beside = (
            (levels > shares.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
            for shares in (self.shares, self.alone, self.beside)
        )
        only = generator.random(count) * len(self.rows) // _ALONE
        singly = np.where(only == np.arange(len(self.rows))[:, None], alone, beside)
        chosen = np.where(only < len(self.rows), singly, together)
        shapes, rates = (np.take_along_axis(each, chosen, axis=1) for each in (self.shapes, self.rates))
        return np.log(generator.standard_gamma(shapes) / rates)

    def log_weights(self, logs: Floats) -> Floats:
        """Return the log ratios (count,) of the prior's density to the proposal's."""
        if not len(logs):
            return np.zeros(logs.shape[1])
        sums = []
        for own, shapes, rates, *mixtures in zip(
            logs,
            self.shapes[..., None],
            self.rates[..., None],
            self.shares,
            self.alone,
            self.beside,
            strict=True,
        ):
            densities = shapes * (np.log(rates) + own) - rates * np.exp(own) - gammaln(shapes)
            largest = densities.max(axis=0)
            mixed = np.maximum(mixtures @ np.exp(densities - largest), np.finfo(float).tiny)
            sums.append(np.log(mixed) + largest - densities[0])
        together, alone, beside = np.swapaxes(sums, 0, 1)
        singly = beside.sum(axis=0) + logsumexp(alone - beside, axis=0) - np.log(len(logs))
        return -np.logaddexp(np.log1p(-_ALONE) + together.sum(axis=0), np.log(_ALONE) + singly)


def systematic_resample(weights: Floats, count: int, generator: np.random.Generator) -> Integers:
    """Draw `count` ancestors by systematic resampling, in ascending order."""
    sums = np.cumsum(weights)
    points = (np.arange(count) + generator.random()) * (sums[-1] / count)
    return np.minimum(np.searchsorted(sums, points, side="right"), np.flatnonzero(weights)[-1])


def fit_shock_proposal(linear: Linearised, shapes: Floats, generator: np.random.Generator) -> ShockProposal:
    """Fit the proposal. `shapes` (m + 2,) are the priors', with zero for a shock that the model lacks."""
    model = _ScaleMixture(linear, shapes)
    length = max(float(np.linalg.norm(model.distance)), 1e-3)
    reaches = np.geomspace(min(1 / length, 1), 1, _TEMPERINGS)
    logs = np.log(generator.standard_gamma(model.shapes, (_PARTICLES, len(model.rows))) / model.shapes)
    before, found = 0.0, []
    for reach in [*reaches, *[1.0] * _SWEEPS]:
        if reach > before:
            change = model.log_density(logs, reach) - (model.log_density(logs, before) if before else 0)
            logs, before = logs[systematic_resample(softmax(change), _PARTICLES, generator)], reach
        logs, rates = model.swept(logs, reach, generator)
        found.append(rates)
    return _mixtures(model, np.log(np.concatenate(found[-_SWEEPS:]) / model.shapes), length)


class _ScaleMixture:
    """The whitened conditions as a sum of columns, each times a normal over the root of its shocks."""

    def __init__(self, linear: Linearised, shapes: Floats) -> None:
        series, (basis, triangle) = len(shapes) - 2, np.linalg.qr(linear.whole_response.T)
        self.distance = np.linalg.solve(triangle.T, linear.distance)
        own = np.vecdot(basis[:series], basis[:series]) > _LEAST_LEVERAGE
        # The other series' shocks count with their mean variance.
        inflation = 1 / (1 - 1 / np.maximum(shapes[:series][~own, None], 2))
        rest = np.linalg.qr(basis[:series][~own] * np.sqrt(inflation), mode="r")
        factors = np.linalg.qr(basis[series:], mode="r")
        self._columns = np.vstack([basis[:series][own], rest, factors]).T
        of_factors = np.arange(self._columns.shape[1]) >= own.sum() + len(rest)
        acts = np.vstack([np.eye(own.sum(), len(of_factors)), ~of_factors, of_factors])
        rows = np.array([*np.flatnonzero(own), COMMON_ROW, FACTOR_ROW])
        self.rows, self._acts = rows[shapes[rows] > 0], acts[shapes[rows] > 0]
        self.shapes = shapes[self.rows]
        self.posterior_shapes = self.shapes + self._acts.sum(axis=1) / 2
        self.leverages = self._acts @ (self._columns**2).sum(axis=0)

    def _covariance(self, variances: Floats) -> Floats:
        return (self._columns * variances[:, None]) @ self._columns.T

    def log_density(self, logs: Floats, reach: float) -> Floats:
        """Return the log density of the share `reach` of the distance, given the log shocks (n, q)."""
        covariance, target = self._covariance(np.exp(-logs @ self._acts)), reach * self.distance
        return -(np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, target) @ target) / 2

    def swept(self, logs: Floats, reach: float, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Take one Gibbs sweep. Return the new log shocks, and the rates of the gammas that it drew."""
        variances, logs, rates = np.exp(-logs @ self._acts), logs.copy(), np.empty_like(logs)
        terms = generator.standard_normal(variances.shape) * np.sqrt(variances)
        misses = reach * self.distance - terms @ self._columns.T
        terms += variances * (
            np.linalg.solve(self._covariance(variances), misses[..., None])[..., 0] @ self._columns
        )
        for group in (self.rows != COMMON_ROW, self.rows == COMMON_ROW):
            squares = terms**2 * np.exp(logs[:, ~group] @ self._acts[~group])
            rates[:, group] = self.shapes[group] + squares @ self._acts[group].T / 2
            gammas = generator.standard_gamma(self.posterior_shapes[group], (len(logs), group.sum()))
            logs[:, group] = np.log(gammas / rates[:, group])
        return logs, rates


def _mixtures(model: _ScaleMixture, found: Floats, length: float) -> ShockProposal:
    """Bin the log rate ratios `found` (n, q) into mixtures, on a grid up to where one shock explains all."""
    alone = np.log1p((1 + length**2) / (model.shapes * np.maximum(model.leverages, _LEAST_LEVERAGE)))
    steps = np.maximum(alone, found.max(axis=0)) / (_RATES - 1)
    counts = [np.bincount(each, minlength=_RATES) for each in np.rint(found / steps).astype(int).T]
    defence, grid = _DEFENCE / max(len(steps), 2), np.exp(steps[:, None] * np.arange(_RATES))
    shares = (1 - 2 * defence) * np.reshape(counts, grid.shape) / len(found) + defence / _RATES
    near = np.abs(np.log(grid) - alone[:, None] + _ALONE_RANGE / 2) <= np.maximum(
        _ALONE_RANGE / 2, steps[:, None]
    )
    helping = _HELPERS / max(len(steps), 2)
    return ShockProposal(
        model.rows,
        np.column_stack([np.full(len(steps), defence), shares]),
        np.column_stack([model.shapes, model.posterior_shapes[:, None].repeat(_RATES, axis=1)]),
        np.column_stack([model.shapes, model.shapes[:, None] * grid]),
        np.column_stack([np.zeros(len(steps)), near / near.sum(axis=1, keepdims=True)]),
        np.column_stack([np.full(len(steps), 1 - helping), np.full(grid.shape, helping / _RATES)]),
    )
