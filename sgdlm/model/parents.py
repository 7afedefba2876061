"""Choosing each series' simultaneous parents from past returns."""

from typing import Literal

import numpy as np
import scipy.linalg

from sgdlm.model.arrays import Floats, Integers

Rule = Literal["correlation", "regression"]


def choose_parents(returns: Floats, count: int, rule: Rule, ridge: float) -> Integers:
    """(m, count) from returns (days, m), strongest first; at most m − 1 each."""
    strength = np.abs(_correlations(returns) if rule == "correlation" else _ridge_effects(returns, ridge))
    np.fill_diagonal(strength, -np.inf)
    return np.argsort(-strength, axis=1, kind="stable")[:, : min(count, returns.shape[1] - 1)]


def _correlations(returns: Floats) -> Floats:
    centred = returns - returns.mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    return centred.T @ centred


def _ridge_effects(returns: Floats, ridge: float) -> Floats:
    """Row j: the ridge regression of series j on all others. One inverse gives every row."""
    centred = returns - returns.mean(axis=0)
    gram = centred.T @ centred
    gram[np.diag_indices_from(gram)] += ridge * gram.diagonal().mean()
    precision = scipy.linalg.inv(gram, overwrite_a=True)
    return precision / -precision.diagonal()[:, None]
