"""Keeping the market's implied risk right, after each day and after each change of the graph."""

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.cpu.gradient import determinant
from sgdlm.engines.plan import Plan
from sgdlm.model.arrays import Floats
from sgdlm.model.dlm import NormalGamma, predict
from sgdlm.model.market import Echo, steadied
from sgdlm.model.missing import PartialDay
from sgdlm.model.parents import centred
from sgdlm.model.shocks import COMMON_DOF
from sgdlm.pipeline.record import ENOUGH_MOVES
from sgdlm.pipeline.recoupling import Evidence
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure, market_slots, shocks_of


def with_market_steered(state: State, day: PartialDay, evidence: Evidence, config: Config) -> State:
    slots, prior = market_slots(state.layout, config), state.prior
    if not slots.any():
        return state
    echo = Echo.of(slots, evidence.determinant.sensitivity)
    if config.common_volatility:
        _, spread, _ = predict(day.prior, evidence.observation._replace(noise=np.ones(len(slots))))
        noise_variance = _variance(spread, day.prior.dof) * COMMON_DOF / (COMMON_DOF - 2)
        prior = echo.after(prior, state.layout.weights[0] @ day.filled, noise_variance)
    direction = _doubled(echo, evidence.naive, evidence.plan) - evidence.determinant.sensitivity
    return state._replace(prior=steadied(echo.without_drift(prior, config.lags), direction))


def with_market_risk_of(before: State, after: State, config: Config) -> State:
    """Undo what a change of members or parents did to the market's risk. A new market gets its recent one."""
    if not market_slots(after.layout, config).any():
        return after
    weights, (echo, _) = after.layout.weights[0], _echo(after, config)
    amplification = echo.amplification(weights, after.prior.variance)
    known = np.isin(after.layout.members, before.layout.members).mean() > 0.5
    if known and market_slots(before.layout, config).any():
        old_weights = before.layout.weights[0]
        wanted = _echo(before, config)[0].amplification(old_weights, before.prior.variance)
        # An average of more series has less noise to amplify.
        factor = wanted / amplification * np.sqrt(np.count_nonzero(weights) / np.count_nonzero(old_weights))
    else:
        moves = centred(after.record.history[-ENOUGH_MOVES:, after.layout.members].astype(float)) @ weights
        belief = shocks_of(after, config).one_step(after.prior)
        implied = echo.response**2 @ _variance(belief.variance, belief.dof)
        factor = np.copysign(np.sqrt((moves**2).mean() / implied), amplification)
    after = after._replace(prior=echo.amplified(after.prior, factor))
    echo, sensitivity = _echo(after, config)
    direction = _doubled(echo, after.prior, Structure.of(after).plan) - sensitivity
    return after._replace(prior=steadied(after.prior, direction))


def _variance(spread: Floats, dof: Floats) -> Floats:
    return spread * dof / np.maximum(dof - 2, 1)


def _sensitivity(belief: NormalGamma, plan: Plan) -> Floats:
    return determinant(plan, plan.graph.coefficients(belief.mean)).sensitivity


def _echo(state: State, config: Config) -> tuple[Echo, Floats]:
    sensitivity = _sensitivity(state.prior, Structure.of(state).plan)
    return Echo.of(market_slots(state.layout, config), sensitivity), sensitivity


def _doubled(echo: Echo, belief: NormalGamma, plan: Plan) -> Floats:
    """The determinant's gradient at twice the amplification: it holds the market's part once more."""
    return _sensitivity(echo.amplified(belief, 2.0), plan)
