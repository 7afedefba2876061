"""From a target to labelled draws: warm up, sample, diagnose."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from sgdlm.errors import InputError
from sgdlm.model.arrays import Floats
from sgdlm.smc.filtering.results import labelled, stack
from sgdlm.smc.inference.chain import Chains, Move
from sgdlm.smc.inference.diagnostics import HIGHEST_R_HAT, LOWEST_ESS, diagnose, with_diagnostics, worst
from sgdlm.smc.inference.target import Target
from sgdlm.smc.inference.warmup import MOST_PARTICLES, warm_up
from sgdlm.smc.streams import CHAIN, generator
from sgdlm.wording import listing

_DRAWS, _ENOUGH, _MOST_THINNING = 1000, 400, 4
_LEAPS, _SETTLING_MOVES = 7, 24
_MOST_FAULTS, _LOWEST_ACCEPTANCE = 0.01, 0.05
_RUGGED = (
    "the posterior has several peaks, and only one search reached the highest that was found, so a higher "
    "one may have been missed. Raise --warmup, or compare runs from other seeds."
)


class Effort(NamedTuple):
    particles: int | None
    draws: int | None
    warmup: int
    chains: int


class Posterior(NamedTuple):
    draws: xr.Dataset
    problems: list[str]  # that the draws' own diagnostics do not show
    poor_mixing: list[str]


def draw_posterior(
    target: Target, effort: Effort, paths: bool = False, earlier: xr.Dataset | None = None
) -> Posterior:
    origin = target.coordinates.origin
    names = list(target.coordinates.values(origin)[0])
    rng = generator(target.settings.seed, CHAIN, 0 if earlier is None else earlier.sizes.get("draw", 0))
    ends = None if earlier is None else _last_points(target, earlier, names)
    start, tune = origin if ends is None else ends[0], effort.particles is None
    proposal, starts, settled, rugged = warm_up(target, rng, start, effort.warmup, effort.chains, tune)
    chains = Chains(target, rng, proposal, starts if ends is None else ends, paths)
    # Where no proposal has been fitted, the random walk must do the work.
    leaps = _LEAPS if settled else 1
    chains.advance(min(effort.warmup, _SETTLING_MOVES) if settled else effort.warmup, leaps, not settled)
    chains.faults.clear()
    moves, thinning = chains.advance(effort.draws or _DRAWS, leaps), 1
    extend = effort.draws is None and target.settings.particles <= MOST_PARTICLES / _MOST_THINNING
    while extend and thinning < _MOST_THINNING and _smallest_size(moves) < _ENOUGH:
        more = chains.advance(thinning * _DRAWS, leaps)
        moves = [
            old[1::2] + new[2 * thinning - 1 :: 2 * thinning] for old, new in zip(moves, more, strict=True)
        ]
        thinning *= 2
    draws = target.likelihood.label(_as_dataset(moves))
    draws = draws if earlier is None else _joined(earlier, draws)
    draws = with_diagnostics(draws.assign_coords(draw=np.arange(draws.sizes["draw"])), names)
    draws.attrs = {"particles": target.settings.particles, "fingerprint": target.likelihood.fingerprint}
    problems = [_RUGGED] * rugged + _faults(chains)
    return Posterior(draws, problems, _poor_mixing(target, draws, names, settled, tune))


def _smallest_size(moves: list[list[Move]]) -> float:
    points = np.array([[position.point for position, _ in own] for own in moves])
    return min((min(diagnose(each)[1:]) for each in np.moveaxis(points, -1, 0)), default=math.inf)


def _as_dataset(moves: list[list[Move]]) -> xr.Dataset:
    values = stack([stack([each.values for each, _ in own]) for own in moves])
    states = stack([stack([each.estimate.path for each, _ in own]) for own in moves])
    if shared := set(values) & set(states):
        raise InputError(f"{shared.pop()} names both a parameter and a monitored state. Rename one.")
    return (
        labelled(values, "chain", "draw")
        .assign(labelled(states, "chain", "draw", "time"))
        .assign_coords(
            log_likelihood=(
                ("chain", "draw"),
                [[each.estimate.log_likelihood for each, _ in own] for own in moves],
            ),
            accepted=(("chain", "draw"), [[accepted for _, accepted in own] for own in moves]),
            chain=np.arange(len(moves)),
        )
    )


def _last_points(target: Target, earlier: xr.Dataset, names: Sequence[str]) -> Floats:
    if "fingerprint" not in earlier.attrs or not (earlier.sizes.get("chain") and earlier.sizes.get("draw")):
        raise InputError("resume: these are not draws by chain. Give what an earlier PMMH run gave.")
    sampled = [str(name).removesuffix("_r_hat") for name in earlier.coords if str(name).endswith("_r_hat")]
    if earlier.attrs["fingerprint"] != target.likelihood.fingerprint or set(sampled) != set(names):
        raise InputError("resume: these draws are of other data or other parameters. Start new chains.")
    last = earlier.isel(draw=-1).transpose("chain", ...)
    rows = ({name: last[name].values[chain] for name in names} for chain in range(earlier.sizes["chain"]))
    return np.array([target.coordinates.point(values) for values in rows])


def _joined(earlier: xr.Dataset, draws: xr.Dataset) -> xr.Dataset:
    """Append new draws to earlier ones. A variable that only one run kept is NaN in the other's."""
    kept = earlier.drop_vars(set(earlier.coords) - set(draws.coords) - set(earlier.dims) | {"draw"})
    parts = [kept.load().drop_encoding().assign_coords(chain=draws["chain"]), draws]
    return xr.concat(parts, "draw", data_vars="all", coords="minimal", compat="override", join="outer")


def _faults(chains: Chains) -> list[str]:
    faults = [fault for fault, _ in chains.faults.most_common() if fault]
    if (share := 1 - chains.faults[""] / chains.faults.total()) <= _MOST_FAULTS:
        return []
    return [f"in {share:.0%} of the proposals, what could not be weighed was given no weight: {faults[0]}"]


def _poor_mixing(
    target: Target, draws: xr.Dataset, names: list[str], settled: bool, tuned: bool
) -> list[str]:
    accepted, particles = draws["accepted"].values.mean(), target.settings.particles
    found = {name: worst(draws, name) for name in names}
    if poor := [name for name, (r_hat, size) in found.items() if r_hat > HIGHEST_R_HAT or size < LOWEST_ESS]:
        r_hats, sizes = zip(*(found[name] for name in poor), strict=True)
        problem = (
            f"the draws of {listing(poor)} cannot be trusted yet: R-hat is up to {max(r_hats):.2f}, and the "
            f"effective sample size down to {min(sizes):.0f}"
        )
    elif not names and accepted < _LOWEST_ACCEPTANCE:
        problem = f"only {accepted:.1%} of the paths were accepted, so few of them differ"
    else:
        return []
    advice = "Continue the chains with --resume" if settled else "Raise --warmup, and take more --draws"
    if accepted < 2 * _LOWEST_ACCEPTANCE and (not tuned or particles == MOST_PARTICLES):
        advice = f"Use more --particles than {particles:,}"
    return [f"{problem}. {advice}. {target.likelihood.advice}".strip()]
