"""Latent factors for what many series share. `model/factors.py` states the model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sgdlm.engines.streams import Purpose, Stream, Variates
from sgdlm.errors import InputError
from sgdlm.filter.components.factor_learning import (
    FactorState,
    with_loadings_learnt,
    with_loadings_pooled,
    with_mean_learnt,
    with_volatility_learnt,
)
from sgdlm.filter.components.factor_priors import drift_shares, remainder_prior, with_slots_opened
from sgdlm.filter.factor_predictive import FactorPredictive
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.spec import Ahead, Component, Spec
from sgdlm.filter.state import Layout, State
from sgdlm.model.arrays import Floats, Integers, where_rows
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.factor_analysis import FactorPath, Sample, extend_loadings, fit_loadings
from sgdlm.model.factors import FactorForecast, Loadings
from sgdlm.model.parents import without_market
from sgdlm.model.shocks import Shocks


@dataclass(frozen=True)
class LatentFactors(Component):
    general: int  # factors on which every series loads
    sectors: Mapping[str, int]  # each series' sector, numbered from zero
    constants: Constants
    part = FactorState

    @property
    def count(self) -> int:
        return self.general + len(set(self.sectors.values()))

    def remainder(self, past: Floats, members: Integers, state: State) -> Floats:
        """Subtract a draw of the factors: their posterior mean would take out too much."""
        loadings, path, level = self._analysed(past, members, state)
        normals = Variates(Stream(0, 0, Purpose.HISTORY << 24), range(len(past)), 1).normals(0, self.count)
        factors = level + path.mean + (np.linalg.cholesky(path.covariance) @ normals.mT)[..., 0]
        matrix = np.zeros((past.shape[1], self.count))
        if FactorState in state.parts:  # Children take over from the parents that leave.
            matrix[state.layout.members] = state.part(FactorState).matrix
        matrix[members] = loadings.dense(self.count)
        common = factors @ matrix.T
        return np.subtract(past, common, out=common)

    def parent_signal(self, returns: Floats) -> Floats:
        """Take out only the market. Remainders' weak links are chance, and a random graph fills in."""
        return without_market(returns)

    def first_prior(self, state: State, past: Floats, spec: Spec) -> NormalGamma:
        if spec.priors == "paper":
            return state.prior
        prior = remainder_prior(state, past, self.constants)
        members = past.take(state.layout.members, axis=1)
        return with_slots_opened(prior, state.layout.graph, members, self.constants)

    def open_slots(self, prior: NormalGamma, layout: Layout, past: Floats) -> NormalGamma:
        """No warm-up follows. Much doubt about two mutual parents would put det(I − Γ) near zero."""
        members, constants = past.take(layout.members, axis=1), self.constants
        return with_slots_opened(prior, layout.graph, members, constants, constants.largest_doubt)

    def start(self, state: State, spec: Spec) -> State:
        past, members, constants = state.history.returns.astype(float), state.layout.members, self.constants
        loadings, _, _ = self._analysed(past, members, state._replace(parts={}))
        variance = np.full(self.count, 1 - 2 / constants.factor_dof)
        size = state.predictors.shape[1]
        scale = np.zeros((self.count, size, size))
        scale[:, 0, 0] = constants.level_share + drift_shares(past[:, members], constants).mean()
        part = FactorState(
            **self._first_rows(past[:, members], variance, loadings),
            coefficients=np.zeros((self.count, size)),
            coefficient_scale=scale,
            lags=np.zeros((self.count, spec.lags)),
            variance=variance,
            long_run=variance,
            products=np.eye(self.count),
        )
        return state.with_part(part)

    def check(self, state: State, spec: Spec) -> None:
        matrix, own = np.array(spec.evolution, ndmin=2), state.predictors.shape[1]
        mixed = np.argwhere(matrix * (1 - np.eye(len(matrix))))
        if (mixed >= own).any() and not spec.parents.named:
            raise InputError(
                f"evolution mixes a chosen parent's coefficient with other states: only the first {own} "
                "belong to the level, lags and predictors. Shorten it."
            )

    def shocks(self, shocks: Shocks, state: State, ahead: Ahead) -> Shocks:
        part = state.part(FactorState)
        known, lags = np.full(part.coefficients.shape, state.values.intercept), part.lags.shape[1]
        known[:, 1 : 1 + lags] = part.lags
        known[:, 1 + lags :] = ahead.predictors[:, 1 + lags :].sum(axis=0) / len(ahead.predictors)
        forecast = FactorForecast(
            Loadings(part.loadings, part.columns),
            part.taper,
            part.usual,
            part.coefficients,
            known,
            part.variance,
            part.long_run,
            part.correlation,
            self.constants,
        )
        return shocks._replace(factors=forecast)

    def evolve(self, tomorrow: State, forecast: Predictive, spec: Spec) -> State:
        assert isinstance(forecast, FactorPredictive)
        if not forecast.outcome.usable.any():
            return tomorrow
        members = tomorrow.layout.members
        squares = tomorrow.history.predictor_squares[members].sum(axis=0) / len(members)
        part = with_loadings_learnt(tomorrow.part(FactorState), forecast)
        part = with_loadings_pooled(part, forecast, self.general)
        part = with_mean_learnt(part, forecast, squares, spec.discounts.delta_phi)
        part = with_volatility_learnt(part, forecast, self.general)
        # When all noise breaks out at once it hides the factors, so they are taken to have risen with it.
        excess = forecast.shocks.law.excess(forecast.shocks.log_level, forecast.log_precision)
        excess = excess * forecast.shocks.common * forecast.outcome.weight
        return tomorrow.with_part(part._replace(variance=part.variance * np.exp(excess)))

    def forget(self, tomorrow: State, discount: Floats) -> State:
        part = tomorrow.part(FactorState)
        return tomorrow.with_part(part._replace(information=part.information * discount[:, None, None]))

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        members, part = after.layout.members, after.part(FactorState)
        if np.array_equal(members, before.layout.members):
            return after
        source, stays = before.layout.rows_of(members)
        # A series keeps its own sizes whatever becomes of the factors.
        kept = ["taper", "usual"]
        if stays.mean() < self.constants.least_staying:
            new = self.start(after, spec).part(FactorState)
            # The past's average may be far from today's level, which the series that stay should keep.
            growth = storm = part.variance[0] / part.long_run[0]
            if stays.any():
                old, fitted = (np.vecdot(each.matrix**2, each.variance) for each in (part, new))
                units = before.prior.variance[source[stays]]
                growth = (old[source[stays]] / units).sum() / (fitted[stays] / units).sum()
            new = new._replace(variance=growth * new.variance, long_run=growth / storm * new.long_run)
        else:
            past = after.history.returns.astype(float)
            loadings, _, _ = self._analysed(past, members, before)
            new = part._replace(**self._first_rows(past[:, members], part.long_run, loadings))
            kept.append("information")
        rows = {name: where_rows(stays, getattr(part, name)[source], getattr(new, name)) for name in kept}
        return after.with_part(new._replace(**rows))

    def _analysed(self, past: Floats, members: Integers, state: State) -> tuple[Loadings, FactorPath, Floats]:
        """Loadings that keep those in `state`, the factors' past deviations, and their level."""
        sample = Sample.of(past.take(members, axis=1))
        columns = np.tile(np.arange(self.general), (len(members), 1))
        if self.sectors:
            sectors = [self.sectors.get(state.series[j], -1 - self.general) + self.general for j in members]
            columns = np.column_stack([columns, sectors])
        source, stays = state.layout.rows_of(members)
        if FactorState not in state.parts or stays.mean() < self.constants.least_staying:
            loadings, path = fit_loadings(sample, columns, self.general, self.count, self.constants)
            return loadings, path, np.zeros(self.count)
        part = state.part(FactorState)
        sd = np.sqrt(part.long_run / (1 - 2 / self.constants.factor_dof))
        covariance = part.correlation * np.outer(sd, sd)
        loadings, path = extend_loadings(
            sample, Loadings(part.loadings[source], columns), stays, covariance, self.constants
        )
        return loadings, path, part.coefficients[:, 0]

    def _first_rows(self, past: Floats, variance: Floats, loadings: Loadings) -> dict[str, np.ndarray]:
        """The fields of `FactorState` that have a row for each series, from their past returns."""
        (values, columns), seen = loadings, np.maximum((~np.isnan(past)).sum(axis=0), 1)
        days = np.minimum(seen, self.constants.loading_days)
        information = (days[:, None] * variance[columns])[:, :, None] * np.eye(columns.shape[1])
        usual = np.nansum(past**2, axis=0) / seen
        taper = np.maximum(self.constants.taper, self.constants.taper_deviations * np.sqrt(usual))
        return {
            "loadings": values,
            "columns": columns,
            "information": information,
            "taper": taper,
            "usual": usual,
        }
