"""Leads: a market that closes early has the later markets' news only on its next day.

A *lead* is a portfolio whose return foretells the next day's returns (Burns, Engle and Mezrich, 1998). Leads
are the significant canonical variates of the principal components on successive days. All series are
regressed on the same ones, so that what a hedge cancels today it cancels tomorrow.
"""

from typing import NamedTuple

import numpy as np

from sgdlm.model.arrays import Floats
from sgdlm.model.constants import Constants
from sgdlm.model.factor_analysis import Sample

_COMPONENTS, _POWER_STEPS = 6, 4


class Leads(NamedTuple):
    """A day's returns y add (`weights` @ y) @ `loadings` to each series' next one."""

    weights: Floats  # (leads, m)
    loadings: Floats  # (leads, m)


def find_leads(past: Floats, before: int, constants: Constants) -> Leads:
    """Find them in the `past` (days, m). As many as there were `before` need only half the evidence."""
    values, seen, sd = Sample.of(past)
    # Days count inversely to their variance, or one storm's reversals would pass for a lead.
    squares = np.vecdot(values, values) / np.maximum(seen.sum(axis=1), 1)
    calm = 1 / np.sqrt(np.convolve(squares, np.full(11, 1 / 11))[5:-5] + 0.1)[1:, None]
    basis = _principal_directions(values[1:] * calm)
    scores = values @ basis
    (earlier, to_earlier), (later, _) = _whitened(scores[:-1] * calm), _whitened(scores[1:] * calm)
    directions, correlations, _ = np.linalg.svd(earlier.T @ later, full_matrices=False)
    # By chance the largest correlation of k components is near 2√(k/days).
    hurdle = (2 * np.sqrt(len(correlations)) + constants.lead_evidence) ** 2
    found = len(past) * correlations**2 > np.where(np.arange(len(correlations)) < before, hurdle / 2, hurdle)
    leads = earlier @ directions[:, found]
    shown = np.maximum((leads**2).T @ seen[1:], 0.5)  # A series that is seldom seen gets a smaller loading.
    return Leads(
        (basis @ to_earlier @ directions[:, found]).T / sd, leads.T @ (values[1:] * calm) / shown * sd
    )


def _principal_directions(values: Floats) -> Floats:
    """Span about the leading principal directions (m, k), by subspace iteration from a fixed start."""
    basis = np.random.default_rng(0).normal(size=(values.shape[1], min(_COMPONENTS, values.shape[1])))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(values.T @ (values @ basis))[0]
    return basis


def _whitened(scores: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal columns that span the `scores`, and the matrix that makes them."""
    columns, sizes, turn = np.linalg.svd(scores, full_matrices=False)
    kept = sizes > 1e-4 * sizes.max(initial=0)
    return columns[:, kept], turn[kept].T / sizes[kept]
