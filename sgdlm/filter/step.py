"""One day of Gruber and West's filter: their steps A to F.

The model is y = μ + Γy + ν, in which each series is a dynamic regression on its own predictors, which make
up μ, and on a few other series of the same day, which make up its row of Γ. Each series has an independent
normal/gamma prior. The likelihood is the product of the regressions' times |det(I−Γ)|, so the exact posterior
is coupled through that determinant alone. The filter accounts for it, and then restores independence.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.base import Engine
from sgdlm.engines.streams import Purpose, Stream
from sgdlm.filter.evolution import evolve_state
from sgdlm.filter.factor_predictive import forecast_of
from sgdlm.filter.predictive import Outcome, Predictive
from sgdlm.filter.recoupling import NaivePosterior, Posterior, decouple, recouple
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State


class StepResult(NamedTuple):
    state: State  # for tomorrow, with today's members and parents
    forecast: Predictive
    naive: NaivePosterior
    posterior: Posterior


def step(state: State, outcome: Outcome, spec: Spec, engine: Engine) -> StepResult:
    """From today's prior and today's returns to tomorrow's prior."""
    plan, stream = state.layout.plan, Stream.of(spec.seed, outcome.time, Purpose.IMPORTANCE)
    # A. Independent priors.
    prior = state.prior
    # B. Their forecast of today, at the outcome. `filter/paths.py` draws from the same distribution.
    shocks = spec.shocks(state, np.array([outcome.time]), outcome.predictors)
    forecast = forecast_of(plan.graph, prior, shocks, outcome)
    # C. Update each series as if it stood alone.
    naive = NaivePosterior(forecast.prior_for_update, forecast.observation, plan, engine, stream)
    # D. Recouple: weigh by |det(I−Γ)|.
    joint = recouple(naive, spec.recouple, spec.importance_draws)
    # E. Decouple: fit independent normal/gammas to that.
    posterior = decouple(naive, joint)
    # F. Evolve.
    tomorrow = evolve_state(state, posterior.belief, forecast, spec)
    for component in spec.components:
        tomorrow = component.evolve(tomorrow, forecast, spec)
    return StepResult(tomorrow, forecast, naive, posterior)
