"""From the values that a user gives for the next period to a forecast task that meets them."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from sgdlm.cores import usable_cores
from sgdlm.engines.base import ForecastTask
from sgdlm.engines.samples.request import Request
from sgdlm.engines.scenarios.conditions import Conditions
from sgdlm.engines.scenarios.linear import Linearised, linearised
from sgdlm.engines.scenarios.sampler import conditioned
from sgdlm.errors import InputError, warn
from sgdlm.filter.paths import target_times
from sgdlm.filter.state import State
from sgdlm.forecasts.suspensions import withheld_portfolios
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.portfolios import Labelled, unvalued_holdings, weights_of
from sgdlm.model.arrays import Flags, Floats
from sgdlm.model.factors import stretched
from sgdlm.model.levels.transforms import POWERS, transformed
from sgdlm.model.terms import Term
from sgdlm.runs.replay import Snapshot
from sgdlm.runs.specification import specify_forecasts
from sgdlm.values.kinds import MARKET, Kind
from sgdlm.wording import listing

Given: TypeAlias = Labelled

# Effective sample sizes, as a number and as a share of the draws: the lesser counts.
_REFUSED_BELOW, _DOUBTED_BELOW = (100, 0.05), (1000, 0.1)
_MOST_DEVIATIONS = 100.0
_DOUBTFUL_PROBABILITY = 1e-8
_DEPENDENCE = 1e-6  # of a condition on the others, relative to its weights
_ROUNDING = 1e-5  # by which it may then disagree with them, relative to its terms


class OutOfReachError(InputError):
    """A scenario that the model allows, but that too few draws represent."""


class _Condition(NamedTuple):
    weights: Floats
    term: Term
    target: float


def under_scenario(
    request: Request, origin: Snapshot, given: Given | None, threads: int | None, skipped: int = 0
) -> tuple[Request, dict[str, Any]]:
    """Return the request for paths that begin as `given`, and the attributes that describe them.

    The paths begin after `skipped` rows.
    """
    if not (values := as_values(given)):
        return request, {}
    task, names, draws = request.task, list(values), len(request.draws)
    rows = [_condition(name, value, origin, task, skipped) for name, value in values.items()]
    least, wanted = (min(size, share * draws) for size, share in (_REFUSED_BELOW, _DOUBTED_BELOW))
    request = replace(request, task=_quoted_as_given(task, rows))
    with threadpool_limits(1):
        conditions, linear = _independent(names, rows, request)
        found = conditioned(request.plan, conditions, linear, draws, wanted, threads or usable_cores())
    size = f"{listing(names)}: the effective sample is {found.ess:,.0f} of {draws:,} draws"
    if not found.task or found.ess < least:
        raise OutOfReachError(
            f"given {size}, too small to trust. The model finds the scenario nearly impossible, or it has "
            "too many conditions. Give milder values or fewer, in the store's units, or ask for more draws."
        )
    if found.ess < wanted:
        warn(f"given {size}, so its tails are rough. Ask for more draws.")
    if len(values) == 1 and found.probability < _DOUBTFUL_PROBABILITY:
        warn(
            f"given {names[0]}: the model puts the chance of so extreme a value at {found.probability:.0e}. "
            "Check that it is in the store's units."
        )
    attrs = {
        "given": json.dumps(values, ensure_ascii=False),
        "given_probability": found.probability,
        "ess": found.ess,
    }
    return replace(request, task=found.task), attrs


def _quoted_as_given(task: ForecastTask, rows: list[_Condition]) -> ForecastTask:
    """Have the series in a condition trade. One whose own value is given has no doubt about its price."""
    if not (return_map := task.return_map):
        return task
    named = np.array([row.weights[return_map.rows] != 0 for row in rows])
    alone = named[[np.count_nonzero(row.weights) == 1 for row in rows]].any(axis=0)
    own = return_map.series
    own = own._replace(
        pause_chance=own.pause_chance * ~named.any(axis=0),
        **{name: getattr(own, name) * ~alone for name in ("reversal", "regime_sd", "own_sd", "shared_sd")},
    )
    return replace(task, return_map=return_map._replace(series=own))


def as_values(given: Given | None) -> dict[str, float]:
    given = given.to_series() if isinstance(given, xr.DataArray) and given.ndim == 1 else given
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"given must map names to values, such as {{'{MARKET}': -0.05}}.")
    values: dict[str, float] = {}
    for name, value in given.items():
        number = value.item() if isinstance(value, np.ndarray | xr.DataArray) and not value.ndim else value
        if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
            raise InputError(f"given {name}: {number!r} is not a finite number. Correct it, or leave it out.")
        if values.setdefault(str(name), float(number)) != number:
            raise InputError(f"given {name}: it has two values. Keep one.")
    return values


def _condition(name: str, value: float, origin: Snapshot, task: ForecastTask, skipped: int) -> _Condition:
    members, portfolios = origin.state.member_names, origin.config.portfolios
    values = origin.state.values
    built_in = values.built_in_sums(task.moving)
    if name in origin.state.series and name in portfolios:
        raise InputError(f"given {name}: it is both a series and a portfolio, so it is ambiguous.")
    if name in members:
        weights = np.array([member == name for member in members], dtype=float)
        term = Term.LINEAR if task.path_map else Term.LOG_RETURN
    elif name in portfolios:
        weights, term = _holdings(name, origin), Term.VALUE
    elif name in built_in:
        weights, term = built_in[name]
    elif name in origin.state.series:
        raise InputError(
            f"given {name}: it is delisted or warming up on {day_of(origin.state.time)}. Leave it out."
        )
    else:
        sums = [*built_in, *portfolios]
        raise InputError(
            f"given {name}: the store has no such series. Name one of its series, or {listing(sums)}."
        )
    if not (weights := weights * task.moving).any():
        day = day_of(target_times(origin.state, origin.spec, skipped + 1)[-1])
        raise InputError(f"given {name}: it is closed on {day}, the next day forecast. Leave it out.")
    if term != Term.VALUE and abs(value) >= _implausible(weights, task, values.kind):
        raise InputError(
            f"given {name}: {value:g} is no likely log-return. If it is in percent, give {value / 100:g}."
        )
    if term == Term.VALUE:
        _check_range(name, value, weights, origin.state)
    return _Condition(
        weights, term, _linear(name, value, weights != 0, task) if term == Term.LINEAR else value
    )


def _implausible(weights: Floats, task: ForecastTask, kind: Kind) -> float:
    """Return a move that must be a mistake of units. Some inputs are large throughout."""
    return max(kind.largest_move, _MOST_DEVIATIONS * float(np.sqrt(task.prior.variance[weights != 0].max())))


def _holdings(name: str, origin: Snapshot) -> Floats:
    members, holdings = origin.state.member_names, origin.config.portfolios[name]
    if lacking := sorted(unvalued_holdings({name: holdings}, members)):
        cause = f"given {name}: {listing(lacking)} had no forecast on {day_of(origin.state.time)}"
        withheld = withheld_portfolios({name: holdings}, origin.state)
        if name in specify_forecasts(origin.config).sums or withheld or not any(map(holdings.get, members)):
            raise InputError(f"{cause}, so neither has the sum. Leave it out.")
        warn(f"{cause}, and counted as cash.")
    return weights_of({name: holdings}, members)[0]


def _check_range(name: str, value: float, weights: Floats, state: State) -> None:
    """Refuse a value beyond a sum's bound. It has one if all terms have a floor, and weights of one sign."""
    held = weights[weights != 0]
    if abs(np.sign(held).sum()) < len(held):
        return
    bound = held @ state.values.floors(state.layout.members[weights != 0]) + 0.0
    if np.sign(held[0]) * (value - bound) <= 0:
        units = state.values.kind.wording.sum_units
        side = "above" if held[0] > 0 else "below"
        raise InputError(f"given {name}: {value:g} is impossible, since it stays {side} {bound:g}. {units}.")


def _linear(name: str, value: float, own: Flags, task: ForecastTask) -> float:
    """Convert one series' level to the scale on which the model is linear."""
    assert task.path_map
    mean, root, power = task.path_map.mean[0, own], task.path_map.root[0, 0, own], task.path_map.power[own]
    if value <= 0 and power != POWERS["none"]:
        scale = "logs" if power == POWERS["log"] else "roots"
        raise InputError(
            f"given {name}: it is modelled in {scale}, so give a value above zero, not {value:g}."
        )
    error = (transformed(np.array([value]), power) - mean) / root
    return (stretched(error, task.shocks.factors.taper[own]) if task.shocks.factors else error).item()


def _independent(names: list[str], rows: list[_Condition], request: Request) -> tuple[Conditions, Linearised]:
    """Drop the conditions that the others imply, which must agree with them."""
    every = Conditions(request.task, *map(np.array, zip(*rows, strict=True)))
    # Single series come first, so the sum is what is named as implied.
    kept, basis = list[int](), np.empty((0, every.weights.shape[1]))
    for row in sorted(
        range(len(rows)),
        key=lambda row: (np.count_nonzero(rows[row].weights) > 1, rows[row].term, names[row]),
    ):
        rest = rows[row].weights - basis @ rows[row].weights @ basis
        if np.linalg.norm(rest) > _DEPENDENCE * np.linalg.norm(rows[row].weights):
            kept, basis = [*kept, row], np.vstack([basis, rest / np.linalg.norm(rest)])
    with np.errstate(all="ignore"):
        linear = linearised(request.plan.graph, conditions := every.take(kept))
    if linear is None:
        raise InputError(
            f"given {listing(names)}: no outcome has these values together. Change one, or leave it out."
        )
    misses, slopes = every.at(linear.centre[every.involved, None])
    scales = abs(linear.centre) + np.sqrt(request.task.prior.variance)
    sizes = abs(every.targets) + abs(every.gradient(slopes)) @ scales
    for row in sorted(set(range(len(rows))) - set(kept)):
        if abs(misses[row, 0]) > _ROUNDING * sizes[row]:
            implied = every.targets[row] + misses[row, 0]
            raise InputError(
                f"given {names[row]}: {every.targets[row]:g} contradicts the other conditions, which make it "
                f"about {implied:.6g}. Leave it out."
            )
    return conditions, linear
