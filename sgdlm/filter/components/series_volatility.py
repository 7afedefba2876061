"""Each series' own volatility beyond its slow discounting: a part that fades within days, and breaks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgdlm.filter.components.factor_learning import FactorState
from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import State
from sgdlm.model.arrays import Flags, Floats, zero_for_nan
from sgdlm.model.breaks import Rivals, undone
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import NormalGamma, by_state, scale_with_noise
from sgdlm.model.graph import Graph
from sgdlm.model.rewiring import rescaled
from sgdlm.model.shocks import OwnVolatility, Shocks, own_surprise


class SeriesState(NamedTuple):
    """The last axis is that of the members, but in `previous_factors`."""

    level: Floats  # multiplies the noise variance, and reverts to one
    rivals: Floats  # (4, 2, m) the sums of `Rivals`
    error: Floats  # the latest
    previous: Floats  # (3, m) the level, the noise variance and the errors' scale before that error
    previous_factors: Floats  # (2, K) the factors' variances and their long-run values then

    @staticmethod
    def blank(state: State) -> "SeriesState":
        variance, factors = state.prior.variance, state.part(FactorState)
        ones, rivals = np.ones_like(variance), Rivals.blank(len(variance)).sums
        previous = np.array([ones, variance, variance**0.5])
        return SeriesState(ones, rivals, 0 * ones, previous, np.array([factors.variance, factors.long_run]))


class _Moves(NamedTuple):
    """A day's evidence on each series' scale."""

    errors: Floats  # (m,) zero where there is none
    scale: Floats  # (m,) theirs
    sizes: Floats  # (2, m) in scales: what a rise and a fall are judged on
    unit: Floats  # (m,) the variance that a rise's size of one stands for


@dataclass(frozen=True)
class SeriesVolatility(Component):
    constants: Constants
    part = SeriesState

    def start(self, state: State, spec: Spec) -> State:
        return state.with_part(SeriesState.blank(state))

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        if not shocks.tail_dof:  # The paper's tails give no bounded surprise to follow.
            return shocks
        level, constants = state.part(SeriesState).level, self.constants
        return shocks._replace(own=OwnVolatility(level, constants.own_gain, constants.own_persistence))

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        assert isinstance(forecast, FactorPredictive)
        part, shocks = tomorrow.part(SeriesState), forecast.shocks
        level = part.level
        if shocks.own:
            surprise = own_surprise(forecast.errors.precision * forecast.errors.squares, shocks.tails)
            level = np.where(forecast.outcome.usable, shocks.own.after(level, surprise), level)

        # Jumps teach the filter nothing, but may begin a break. Zeros are too often a coarse tick.
        moved, alone = zero_for_nan(forecast.outcome.returns) != 0, len(level) == 1
        errors, scale, sizes, unit = _whole_moves(forecast) if alone else _own_moves(forecast, part.level)
        errors = errors * moved
        rivals = Rivals(part.rivals).after(sizes, shocks.dof(forecast.prior), moved, self.constants, unit)
        misprint = undone(part.error, errors, part.previous[2], self.constants)
        rise, fall = rivals.cleared(misprint).variance_changes(self.constants, tomorrow.prior.variance)
        broken = (rise != 1) | (fall != 1)
        if misprint.any():
            tomorrow = _restored(tomorrow, part, misprint)
        if broken.any():
            tomorrow = self._rescaled(tomorrow, rise, fall)
        return tomorrow.with_part(
            SeriesState(
                np.where(misprint, part.previous[0], np.where(broken, 1, level)),
                rivals.cleared(misprint | broken).sums,
                errors * ~(misprint | broken),
                np.array([part.level, forecast.prior.variance, scale]),
                np.array([forecast.factors.variance, forecast.factors.long_run]),
            )
        )

    def forget(self, tomorrow: State, discount: Floats) -> State:
        """Stop looking for a break that was declared."""
        part, broken = tomorrow.part(SeriesState), discount < 1
        rivals, level = Rivals(part.rivals).cleared(broken).sums, np.where(broken, 1, part.level)
        prior = _with_children_shielded(tomorrow.prior, tomorrow.layout.graph, broken, self.constants)
        return tomorrow._replace(prior=prior).with_part(
            part._replace(level=level, rivals=rivals, error=part.error * ~broken)
        )

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        if after.layout is before.layout:
            return after
        source, stays = before.layout.rows_of(after.layout.members)
        (*old, previous_factors), (*new, _) = after.part(SeriesState), SeriesState.blank(after)
        rows = (np.where(stays, kept[..., source], blank) for kept, blank in zip(old, new, strict=True))
        return after.with_part(SeriesState._make([*rows, previous_factors]))

    def _rescaled(self, state: State, rise: Floats, fall: Floats) -> State:
        """Scale up the noise after a rise. After a fall, scale down the whole series and its loadings."""
        mean, scale, dof, variance = state.prior
        change, shrink = rise * fall, np.sqrt(fall)[:, None]
        dof = np.where(change != 1, np.minimum(dof, self.constants.break_dof), dof)
        prior = NormalGamma(
            mean * shrink, scale_with_noise(scale, change, state.lags.shape[1]), dof, variance * change
        )
        factors = state.part(FactorState)
        state = state.with_part(factors._replace(loadings=factors.loadings * shrink))
        return state._replace(
            prior=_with_children_shielded(prior, state.layout.graph, rise > 1, self.constants)
        )


def _own_moves(forecast: FactorPredictive, level: Floats) -> _Moves:
    """Measure what factors and parents leave. Judge a fall on the whole return: their part falls too."""
    errors, (*_, squares, precision) = forecast.left_over, forecast.errors
    values = zero_for_nan(forecast.values)
    noise = forecast.prior.variance * np.exp(forecast.shocks.log_level) / precision
    unknown = forecast.factor_day.error_variance
    spread = np.divide(errors**2 + unknown, squares * level, out=noise * precision, where=squares > 0)
    whole = values / np.sqrt(forecast.common_part**2 + noise)
    sizes = np.array([errors * np.sqrt(precision / spread), whole])
    return _Moves(errors, np.sqrt(noise), sizes, forecast.prior.variance)


def _whole_moves(forecast: FactorPredictive) -> _Moves:
    """Measure a lone series' whole move, since it cannot be told from its factors."""
    factors, predictors, loadings = forecast.factors, forecast.outcome.predictors, forecast.factors.matrix
    own_mean = np.vecdot(predictors, forecast.prior.mean[:, : predictors.shape[1]])
    errors = zero_for_nan(forecast.values) - own_mean - loadings @ factors.mean
    noise = forecast.prior.variance * np.exp(forecast.shocks.log_level)
    scale = np.sqrt(noise + np.vecdot(loadings @ factors.scale, loadings))
    return _Moves(errors, scale, np.array([errors / scale] * 2), scale**2)


def _restored(state: State, part: SeriesState, misprint: Flags) -> State:
    """Restore the variances from before a wrong price. Only a lone series' price reaches the factors."""
    prior = state.prior
    change = np.where(misprint, part.previous[1] / prior.variance, 1)
    if len(misprint) == 1:
        variance, long_run = part.previous_factors
        state = state.with_part(state.part(FactorState)._replace(variance=variance, long_run=long_run))
    scale, variance = prior.scale * change[:, None, None], prior.variance * change
    return state._replace(prior=prior._replace(scale=scale, variance=variance))


def _with_children_shielded(
    prior: NormalGamma, graph: Graph, risen: Flags, constants: Constants
) -> NormalGamma:
    """Shrink coefficients on `risen` parents: one too small to measure before would now be large."""
    loud = np.append(prior.variance * risen, np.zeros(len(graph.aggregates) + 1))[graph.parents]
    doubt = graph.coefficients(prior.diagonal)
    factors = 1 / np.sqrt(np.maximum(doubt * loud / (constants.largest_doubt * prior.variance[:, None]), 1))
    clear = graph.coefficients(prior.mean) ** 2 > constants.prior_evidence**2 * doubt
    shielded = rescaled(prior, factors)
    return shielded._replace(mean=np.where(by_state(clear, prior.mean.shape[1]), prior.mean, shielded.mean))
