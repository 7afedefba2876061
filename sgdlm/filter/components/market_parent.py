"""The market's average as a parent of every series, steered so that its implied risk stays right.

`market_steering.py` has the maths. The average is the first aggregate, and so node 0.
"""

from dataclasses import dataclass

import numpy as np

from sgdlm.engines.cpu.gradient import determinant
from sgdlm.engines.plan import Plan
from sgdlm.errors import InputError
from sgdlm.filter.components.market_steering import MarketResponse, market_start, steadied
from sgdlm.filter.predictive import Predictive
from sgdlm.filter.recoupling import NaivePosterior
from sgdlm.filter.spec import Average, Component, Spec
from sgdlm.filter.state import Layout, State
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.dlm import NormalGamma, predict, student_variance
from sgdlm.model.parents import centred, without_market

_RECENT_DAYS = 40  # that give a new market its risk


@dataclass(frozen=True)
class MarketParent(Component):
    averages = (Average("(market)"),)

    def parent_signal(self, returns: Floats, layout: Layout) -> Floats:
        return without_market(returns) if layout.weights[0].any() else returns

    def first_prior(self, state: State, past: Floats, spec: Spec) -> NormalGamma:
        layout = state.layout
        if not _slots(layout).any() or spec.priors == "paper":
            return state.prior
        recent = state.history.returns[:, layout.members].astype(float)
        return market_start(state.prior, _slots(layout), layout.weights[0], recent)

    def check(self, state: State, spec: Spec) -> None:
        if len(spec.evolution) > state.predictors.shape[1] and _slots(state.layout).any():
            raise InputError(
                "evolution reaches the market's coefficient, which would distort its risk. Shorten it."
            )

    def evolve(self, tomorrow: State, forecast: Predictive, naive: NaivePosterior, spec: Spec) -> State:
        """Follow the market's own volatility, take out its drift, and keep draws off the singular point."""
        slots, prior, day = _slots(tomorrow.layout), tomorrow.prior, forecast.gaps
        if not slots.any() or not day.known.any():
            return tomorrow
        market = MarketResponse.of(slots, naive.determinant.sensitivity)
        if forecast.shocks.common and forecast.outcome.weight == 1:
            _, spread, _ = predict(day.prior, naive.observation._replace(noise=np.ones(len(slots))))
            common_dof = forecast.shocks.law.dof
            noise_variance = student_variance(spread, day.prior.dof) * common_dof / (common_dof - 2)
            prior = market.following(prior, tomorrow.layout.weights[0] @ day.filled, noise_variance)
        direction = _doubled(market, naive.belief, naive.plan) - naive.determinant.sensitivity
        return tomorrow._replace(prior=steadied(market.without_drift(prior, spec.lags), direction))

    def after_rewiring(self, before: State, after: State, spec: Spec) -> State:
        """Undo what the change did to the market's risk. A new market gets its recent one."""
        if not _slots(after.layout).any():
            return after
        market, _ = _response(after)
        after = after._replace(prior=market.amplified(after.prior, _correction(before, after, market, spec)))
        market, sensitivity = _response(after)
        direction = _doubled(market, after.prior, after.layout.plan) - sensitivity
        return after._replace(prior=steadied(after.prior, direction))


def _slots(layout: Layout) -> Flags:
    """(m, slots): where the parent is the market."""
    return layout.parents == 0


def _correction(before: State, after: State, market: MarketResponse, spec: Spec) -> float:
    """What the `market` of `after` must be amplified by."""
    weights, old_weights = after.layout.weights[0], before.layout.weights[0]
    amplification = market.amplification(weights, after.prior.variance)
    if np.isin(after.layout.members, before.layout.members).mean() > 0.5 and _slots(before.layout).any():
        wanted = _response(before)[0].amplification(old_weights, before.prior.variance)
        # An average of more series has less noise to amplify.
        return wanted / amplification * np.sqrt(np.count_nonzero(weights) / np.count_nonzero(old_weights))
    moves = centred(after.history.returns[-_RECENT_DAYS:, after.layout.members].astype(float)) @ weights
    belief = spec.shocks(after).one_step(after.prior)
    implied = market.response**2 @ student_variance(belief.variance, belief.dof)
    return np.copysign(np.sqrt((moves**2).mean() / implied), amplification)


def _sensitivity(belief: NormalGamma, plan: Plan) -> Floats:
    return determinant(plan, plan.graph.coefficients(belief.mean)).sensitivity


def _response(state: State) -> tuple[MarketResponse, Floats]:
    sensitivity = _sensitivity(state.prior, state.layout.plan)
    return MarketResponse.of(_slots(state.layout), sensitivity), sensitivity


def _doubled(market: MarketResponse, belief: NormalGamma, plan: Plan) -> Floats:
    """The determinant's gradient at twice the amplification: it holds the market's part once more."""
    return _sensitivity(market.amplified(belief, 2.0), plan)
