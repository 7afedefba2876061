"""Priors for what the factors leave. Little usually is, so they are tight unless the past says otherwise."""

import numpy as np

from sgdlm.filter.state import State
from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.dlm import NormalGamma
from sgdlm.model.factor_analysis import Sample
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.regressions import Regressions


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


def with_slots_opened(
    prior: NormalGamma, graph: Graph, past: Floats, constants: Constants, largest_share: float = np.inf
) -> NormalGamma:
    """Give each new parent room for the coefficient that a regression on the `past` (days, m) suggests.

    The doubt about it adds at most `largest_share` of the child's variance.
    """
    sample, own = Sample.of(past), prior.mean.shape[1] - graph.slots
    series = (graph.parents != EMPTY) & (graph.parents < graph.series)
    new = series & (graph.coefficients(prior.diagonal) == 0)
    children = np.flatnonzero(new.any(axis=1))
    parents, used = np.where(series, graph.parents, EMPTY)[children], sample.seen.T[children]
    regressions = Regressions.of(sample.values.T[children], used, sample.values, parents)
    inverse = np.linalg.inv(regressions.gram + np.eye(graph.slots))
    estimate = np.vecdot(inverse, regressions.cross[:, None])
    dof = np.maximum(used.sum(axis=1) - series[children].sum(axis=1), 1)
    noise = (regressions.residual_squares(estimate) / dof)[:, None]
    shown = np.maximum(estimate**2 - constants.prior_evidence**2 * noise * np.linalg.diagonal(inverse), 0)
    share = np.minimum(constants.parent_share * noise + shown, largest_share)
    room = share * (sample.sd[children, None] / sample.sd[parents]) ** 2
    scale, (child, slot) = prior.scale.copy(), np.nonzero(new)
    scale[child, own + slot, own + slot] = room[new[children]]
    return prior._replace(scale=scale)
