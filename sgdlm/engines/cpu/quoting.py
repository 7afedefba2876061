"""Turn paths of errors into quoted returns, a tile at a time: `quoted_returns` of `engines/quoting.py`."""

from typing import NamedTuple

import numpy as np

from sgdlm.engines.cpu.compiling import inlined, kernel
from sgdlm.engines.cpu.elementary import exp, log
from sgdlm.engines.cpu.lanes import (
    WIDTH,
    Array,
    Lanes,
    allocate,
    bits_of,
    fma,
    load,
    maximum,
    minimum,
    prefetch,
    select,
    splat,
    sqrt,
    store,
)
from sgdlm.engines.cpu.philox import Site, of_series, philox
from sgdlm.engines.cpu.variates import box_muller, uniform
from sgdlm.engines.quoting import FlatMap
from sgdlm.engines.streams import LASTING, QUOTE, Stream
from sgdlm.model.followers import LARGEST_LEAD, LEAST_BASKET
from sgdlm.model.return_map import FADE
from sgdlm.model.skew import BEND, CENTRE


class Quoters(NamedTuple):
    """Where a tile's paths have got to. Each has a vector for each row of the map."""

    true: Array
    pending: Array
    backlog: Array
    regime_sd: Array


def quote_paths(
    flat: FlatMap, is_open: Array, stream: Stream, numbers: np.ndarray, paths: Array, columns: range
) -> None:
    """Change those `columns` of `paths` (horizon, m, draws) in place. `numbers` are as in `PathStarts`."""
    quoters = Quoters(*(allocate(len(flat.rows)) for _ in Quoters._fields))
    _quote_tiles(flat, quoters, is_open, stream, columns.start, columns.stop, numbers.view(np.float32), paths)


@inlined
def _with_leaders(flat: FlatMap, place: int, values: Array, total: Lanes) -> Lanes:
    gains = splat(0.0)
    for term in range(flat.starts[place], flat.starts[place + 1]):
        gain = exp(minimum(LARGEST_LEAD, load(values, flat.leaders[term]))) - 1.0
        gains = fma(gain, flat.weights[term], gains)
    if flat.starts[place] < flat.starts[place + 1]:
        total = total + log(maximum(LEAST_BASKET, gains + 1.0))
    return total


@inlined
def _start(flat: FlatMap, quoters: Quoters, site: Site) -> None:
    a, b, _, d = philox(site, np.int64(LASTING))
    shared, misprint = box_muller(a, b)[1], uniform(d) < flat.misprint_chance[0]
    for place, j in enumerate(flat.rows):
        _, _, pending, reversal, regime_chance, regime_sd, backlog, own_sd, shared_sd, _ = flat.series[place]
        doubt, regime = splat(0.0), splat(0.0)
        if own_sd or regime_sd:
            a, b, c, _ = philox(of_series(site, np.int64(j)), np.int64(LASTING))
            regime = select(uniform(c) < regime_chance, splat(regime_sd), 0.0)
            if own_sd:
                doubt = fma(box_muller(a, b)[0], own_sd, shared * shared_sd)
                doubt = _with_leaders(flat, place, quoters.true, doubt)
        store(quoters.true, place, doubt)
        store(quoters.backlog, place, doubt + backlog + select(misprint, splat(reversal), 0.0))
        store(quoters.pending, place, pending)
        store(quoters.regime_sd, place, regime)


@inlined
def _quote(flat: FlatMap, quoters: Quoters, site: Site, place: int, fade: float, error: Lanes) -> Lanes:
    """Return an open series' quoted return."""
    lean, sd, _, _, _, regime_sd, _, _, _, pause_chance = flat.series[place]
    true, pause = error + load(quoters.pending, place), splat(1.0)
    if lean:
        true = fma(sqrt(fma(error, error, (BEND * sd) ** 2)) - CENTRE * sd, fade * lean, true)
    if regime_sd or pause_chance:
        a, b, c, _ = philox(site, np.int64(QUOTE))
        true, pause = fma(box_muller(a, b)[0] * fade, load(quoters.regime_sd, place), true), uniform(c)
    true = _with_leaders(flat, place, quoters.true, true)
    backlog = load(quoters.backlog, place) + true
    store(quoters.true, place, true)
    store(quoters.pending, place, 0.0)
    store(quoters.backlog, place, select(pause < pause_chance, backlog, 0.0))
    return select(pause < pause_chance, splat(0.0), backlog)


@inlined
def _pass_on_leads(flat: FlatMap, quoters: Quoters) -> None:
    for k in range(len(flat.lead_weights)):
        lead = splat(0.0)
        for place in range(len(flat.rows)):
            lead = fma(load(quoters.true, place), flat.lead_weights[k, place], lead)
        for place in range(len(flat.rows)):
            store(
                quoters.pending, place, fma(lead, flat.lead_loadings[k, place], load(quoters.pending, place))
            )


@kernel
def _quote_tiles(
    flat: FlatMap,
    quoters: Quoters,
    is_open: Array,
    stream: Stream,
    first: int,
    stop: int,
    numbers: Array,
    paths: Array,
) -> None:
    for tile in range(first // WIDTH, (stop + WIDTH - 1) // WIDTH):
        fade = 1.0
        for step in range(len(paths)):
            draws = bits_of(load(numbers[min(step, 1)], tile))
            site = stream.seed, stream.moment, draws, np.int64(0), stream.purpose + step
            if step == 0:
                _start(flat, quoters, site)
            for place, j in enumerate(flat.rows):
                if is_open[step, j]:
                    error = load(paths[step, j], tile)
                    prefetch(paths[step, j], tile + 1)  # Too many rows for the processor to foresee it.
                    store(
                        paths[step, j],
                        tile,
                        _quote(flat, quoters, of_series(site, np.int64(j)), place, fade, error),
                    )
                else:
                    store(quoters.true, place, 0.0)
            if step + 1 < len(paths):
                _pass_on_leads(flat, quoters)
            fade *= FADE
