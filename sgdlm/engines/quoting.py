"""The draws of `model/return_map.py`, defined in plain NumPy, and the flat arrays that kernels read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgdlm.engines.streams import LASTING, QUOTE, Variates
from sgdlm.model.arrays import Flags, Floats, Singles
from sgdlm.model.return_map import FADE, ReturnMap


def quoted_returns(
    return_map: ReturnMap, errors: Floats, is_open: Flags, first: Variates, later: Variates
) -> Floats:
    """Map paths of `errors` (horizon, m, draws). `first` has the first day's variates, and lasting ones."""
    rows, (weights, loadings), paths = return_map.rows, return_map.leads, errors.copy()
    own = type(return_map.series)(*(each[:, None] for each in return_map.series))
    normal, shared, regime, misprint = (each.T for each in first.normals_and_uniforms(0, LASTING))
    doubt = (own.own_sd * normal[rows] + own.shared_sd * shared[0]) * (own.own_sd != 0)
    # A follower that has kept its price does not wait for its leaders to catch up.
    backlog = own.backlog + return_map.with_leaders(doubt, return_map.series.own_sd)
    backlog, pending = backlog + own.reversal * (misprint[0] < return_map.misprint_chance), own.pending
    regime_sd = own.regime_sd * (regime[rows] < own.regime_chance)
    for step, today in enumerate(is_open[:, rows]):
        normal, _, pause, _ = (
            each.T[rows] for each in (later if step else first).normals_and_uniforms(step, QUOTE)
        )
        symmetric, fade = errors[step, rows], FADE**step
        moves = symmetric + pending + fade * (return_map.skew.of(symmetric) - symmetric + regime_sd * normal)
        true = return_map.with_leaders(moves * today[:, None], today)
        trades, backlog = today[:, None] & (pause >= own.pause_chance), backlog + true
        paths[step, rows], backlog = backlog * trades, backlog * ~trades
        pending = pending * ~today[:, None] + loadings.T @ (weights @ true)
    return paths


class FlatMap(NamedTuple):
    rows: NDArray[np.int32]  # (r,)
    series: Singles  # (r, 10) the fields of `SeriesMap`
    starts: NDArray[np.int32]  # (r + 1,) of each one's terms in the next two
    leaders: NDArray[np.int32]  # places in `rows`
    weights: Singles
    lead_weights: Singles  # (leads, r)
    lead_loadings: Singles  # (leads, r)
    misprint_chance: Singles  # (1,)


def flat_map(return_map: ReturnMap) -> FlatMap:
    follower, leaders = np.nonzero(return_map.weights)
    starts = np.searchsorted(return_map.followers[follower], np.arange(len(return_map.rows) + 1))
    return FlatMap(
        return_map.rows.astype(np.int32),
        np.column_stack(return_map.series).astype(np.float32, order="C"),
        starts.astype(np.int32),
        leaders.astype(np.int32),
        return_map.weights[follower, leaders].astype(np.float32),
        return_map.leads.weights.astype(np.float32, order="C"),
        return_map.leads.loadings.astype(np.float32, order="C"),
        np.array([return_map.misprint_chance], np.float32),
    )
