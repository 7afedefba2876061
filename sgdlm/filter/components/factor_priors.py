"""Priors for what the factors leave. Little usually is, so they are tight unless the past says otherwise."""

import numpy as np

from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.factor_analysis import Sample
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.parents import centred


def drift_shares(past: Floats, constants: Constants) -> Floats:
    """(m,) each squared mean over the variance, as far as one series or all together show it clearly."""
    days = np.maximum((~np.isnan(past)).sum(axis=0), 1)
    sd, mean = Sample.of(past.astype(float)).sd, np.nansum(past, axis=0, dtype=float) / days
    evidence, hurdle = days * (mean / sd) ** 2, constants.prior_evidence**2
    return np.maximum(np.maximum(evidence - hurdle, np.median(evidence) - hurdle / 2), 0) / days


def remainder_prior(state: State, past: Floats, constants: Constants) -> NormalGamma:
    """`state.prior` scaled to the remainders' `past` (days, n), with the parents' slots closed."""
    members, prior = state.layout.members, state.prior
    variance = Sample.of(past[:, members]).sd ** 2
    scale = prior.scale * (variance / prior.variance)[:, None, None]
    own = scale.shape[1] - state.slots
    scale[:, own:] = scale[:, :, own:] = 0
    returns = state.history.returns[:, members].astype(float)
    drift = drift_shares(returns, constants) * Sample.of(returns).sd ** 2
    scale[:, 0, 0] = constants.level_share * variance + drift
    return prior._replace(scale=scale, variance=variance)


def with_slots_opened(prior: NormalGamma, graph: Graph, past: Floats, constants: Constants) -> NormalGamma:
    """Give each new parent room for the coefficient that a regression on the `past` (days, m) suggests."""
    sample, own = Sample.of(past), prior.mean.shape[1] - graph.slots
    series = (graph.parents != EMPTY) & (graph.parents < graph.series)
    new, scale = series & (graph.coefficients(prior.diagonal) == 0), prior.scale.copy()
    for child in np.flatnonzero(new.any(axis=1)).tolist():
        slots, days = np.flatnonzero(series[child]), sample.seen[:, child]
        parents = graph.parents[child, slots]
        regressors, values = centred(sample.values[:, parents][days]), sample.values[days, child]
        inverse = np.linalg.inv(regressors.T @ regressors + np.eye(len(slots)))
        estimate = inverse @ (values @ regressors)
        noise = ((values - regressors @ estimate) ** 2).sum() / max(len(values) - len(slots), 1)
        shown = np.maximum(estimate**2 - constants.prior_evidence**2 * noise * inverse.diagonal(), 0)
        room = (constants.parent_share * noise + shown) * (sample.sd[child] / sample.sd[parents]) ** 2
        fresh = new[child, slots]
        scale[child, own + slots[fresh], own + slots[fresh]] = room[fresh]
    return prior._replace(scale=scale)
