"""Counterfactual returns: the filter runs on without the treated series."""

from dataclasses import replace
from itertools import compress

import numpy as np

from sgdlm.config import Config, changed
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import InputError
from sgdlm.filter.counterfactual import withheld_paths
from sgdlm.filter.day import filter_day
from sgdlm.filter.spec import Spec
from sgdlm.filter.state import State
from sgdlm.inputs.panel import day_of
from sgdlm.inputs.pipeline import Input
from sgdlm.inputs.quotes import Quotes
from sgdlm.inputs.status import Status
from sgdlm.limits import MIN_TRAINING_DAYS
from sgdlm.queries.counterfactual.effects import Effects, effects_of
from sgdlm.runs.new_store import first_state, split_input
from sgdlm.runs.settings import with_preset
from sgdlm.runs.specification import specify
from sgdlm.wording import listing

_MOST_FILTERED = 500  # rows before the start
_CONTROLS_A_PLACEBO = 15  # Placebos share a run, as long as they are too few to be missed as controls.


class ByFilter:
    def __init__(self, read: Input, config: Config, start: np.datetime64, treated: list[str]) -> None:
        if "recouple" not in config.model_fields_set:
            config = changed(config, recouple="analytic")
        first = _first_withheld(read.new, start, treated)
        self._split, self._treated = split_input(read, _trained_before(first, read.new, config)), treated
        later, self._engine = self._split.later, CpuEngine(config.threads)
        self._before, self._after = later.days(later.times < first), later.days(later.times >= first)
        self._early = int((self._after.times < start).sum())
        self._spec, self._previous = self._without(treated)
        trading = np.array(self._previous.member_names, dtype=object)[self._previous.layout.active].tolist()
        if lacking := [name for name in treated if name not in self._previous.member_names]:
            raise InputError(
                f"treated: {listing(lacking)} is delisted or still warming up on {start}, so the model has "
                "no forecast of it. Give another start."
            )
        self.controls = [name for name in trading if name not in treated]
        if not self.controls:
            raise InputError(f"no untreated series trades with enough history on {start}. Add some.")

    @property
    def candidates(self) -> list[str]:
        """The possible placebos. Their last price is new, so that no return reaches back before the paths."""
        history = self._previous.history
        halted = set(compress(history.series, (history.trading.missed > 0) | (history.recent.flat > 0)))
        return [name for name in self.controls if name not in halted]

    def effects(self) -> Effects:
        return self._effects(self._spec, self._previous, self._treated, len(self._treated))

    def placebos(self, names: list[str]) -> Effects:
        size = max(len(self.controls) // _CONTROLS_A_PLACEBO, 1)
        groups = [names[first : first + size] for first in range(0, len(names), size)]
        return Effects.joined(
            self._effects(*self._without(group + self._treated), group + self._treated, len(group))
            for group in groups
        )

    def _without(self, withheld: list[str]) -> tuple[Spec, State]:
        """Return the model in which the `withheld` are nobody's parents, and its state before the start."""
        spec = specify(self._split.config)
        if spec.averages:
            raise InputError(
                "without factors a sector's average is a parent, which a counterfactual cannot use. "
                "Leave out the sectors."
            )
        named = {
            child: [p for p in parents if p not in withheld] for child, parents in spec.parents.named.items()
        }
        parents = spec.parents._replace(named=named, childless=frozenset(withheld))
        spec = replace(
            spec, parents=parents, quoting=None
        )  # A treated series may lead or be followed by none.
        state = first_state(self._split, spec)
        for close in self._before:
            state, _ = filter_day(state, close, spec, self._engine)
        return spec, state

    def _effects(self, spec: Spec, previous: State, withheld: list[str], drawn: int) -> Effects:
        """Estimate the effects on the first `drawn` of the `withheld`."""
        series = np.array([self._after.series.index(name) for name in withheld])
        columns, after = series[:drawn], self._after
        paths = withheld_paths(previous, after, series, columns, spec, self._engine, self._split.config.draws)
        observed, spanning = after.observed[:, columns], after.marks[:, columns] & Status.SPANS_GAP != 0
        # An unchanged price before the start may be a stale one, and then the next return makes up for it.
        stale = np.zeros(observed.shape, dtype=bool)
        stale[: self._early] = observed[: self._early] == 0
        for row in range(1, self._early + 1):
            spanning[row] |= stale[row - 1]
        return effects_of(paths, np.where(stale, np.nan, observed), spanning, self._early)


def _first_withheld(quotes: Quotes, start: np.datetime64, treated: list[str]) -> np.datetime64:
    """Return the start, or the first day of a treated series' halt that lasts until then."""
    times = quotes.observed["time"].values
    moved = np.nan_to_num(quotes.observed.sel(series=treated).values[times < start]) != 0
    return day_of(times[len(moved) - moved[::-1].argmax(axis=0).max()])


def _trained_before(first: np.datetime64, quotes: Quotes, config: Config) -> Config:
    """End the training rows in time. The paper's priors take nothing from them, and need rows to filter."""
    days = quotes.observed["time"].values.astype("datetime64[D]")
    days, paper = days[days < first], with_preset(config).priors == "paper"
    if not config.train_until:
        filtered = min(len(days) // 2, _MOST_FILTERED) * paper
        config = changed(config, train_until=days[-1 - filtered].item())
    if np.datetime64(config.train_until) >= first:
        raise InputError(
            f"train_until {config.train_until} is not before {first}, from which a treated series is halted. "
            "Leave it out."
        )
    if paper and (days > np.datetime64(config.train_until)).sum() < MIN_TRAINING_DAYS:
        raise InputError(
            f"the paper's priors need {MIN_TRAINING_DAYS} rows between train_until {config.train_until} and "
            f"{first} to learn from. Give an earlier train_until, or priors = 'scaled'."
        )
    return config
