"""The first state: parents and priors from the training data."""

from collections.abc import Iterable, Sequence

import numpy as np

from sgdlm.config import Config
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import InputError
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.graph import Graph
from sgdlm.pipeline.aggregates import average_names
from sgdlm.pipeline.cost import check_cost
from sgdlm.pipeline.learning import Outcome, learn
from sgdlm.pipeline.membership import founded
from sgdlm.pipeline.panel import Panel
from sgdlm.pipeline.record import ENOUGH_MOVES, HISTORY_DAYS, YEAR, Record
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import Structure, market_slots

_REHEARSAL_DRAWS = 1024  # for a day on which the closed form fails


def first_state(training: Panel, columns: Sequence[str], config: Config) -> State:
    """`columns` are all that the input names, with or without a return so far."""
    _check_names(columns, config)
    record, history = recorded(training, config)
    members = founders(record, len(training))
    state = founded(record, members, history, config)
    _check_recoupling(state.layout.graph(), config)
    check_cost(Structure.of(state).plan, config)
    if len(config.evolution or ()) > state.predictors.shape[1] and market_slots(state.layout, config).any():
        raise InputError(
            "evolution reaches the market's coefficient, which would distort its risk. Shorten it."
        )
    _check_evolution(np.einsum("jaa->ja", state.prior.scale) > 0, config)
    return state if config.priors == "paper" else _rehearsed(state, training, history, config)


def _rehearsed(state: State, training: Panel, history: Floats, config: Config) -> State:
    """Filter the last year of the training data, so that the first forecasts are already informed."""
    method = "none" if config.recouple == "none" else "analytic"
    quick = config.model_copy(update={"recouple": method, "importance_draws": _REHEARSAL_DRAWS})
    structure, engine, members = Structure.of(state), CpuEngine(config.threads), state.layout.members
    state = state._replace(lags=0 * state.lags)
    for day in range(max(len(training) - YEAR, 1), len(training)):
        others = np.nan_to_num(training.predictors[day - 1, members])
        predictors, returns = (
            np.column_stack([np.ones(len(members)), state.lags, others]),
            history[day, members],
        )
        outcome = Outcome(training.times[day], predictors, returns, ~np.isnan(returns))
        state = learn(state, structure, outcome, quick, engine).state
    return state


def recorded(training: Panel, config: Config) -> tuple[Record, Floats]:
    """The market's record after the training days, and their returns (days, n) that are fit to learn from."""
    assert config.jump_limit
    record = Record.blank(len(training.predictor_names))
    history = np.full((len(training), training.listed[-1]), np.nan)
    for row, close in zip(history, training, strict=True):
        record, _ = record._replace(history=record.history[:0]).after(close, config.jump_limit)
        row[: len(close.series)] = np.where(record.usable, close.returns, np.nan)
    return record._replace(history=history[-HISTORY_DAYS:].astype(np.float32)), history


def founders(record: Record, training_days: int) -> Integers:
    enough = min(ENOUGH_MOVES, training_days // 2)
    members = record.members_after(np.empty(0, dtype=np.int64), enough)
    if not len(members):
        raise InputError(
            f"too little history: no series moved on {enough} of the last training days and still trades at "
            "their end. Pass a later --train-until."
        )
    return members


def _check_names(series: Sequence[str], config: Config) -> None:
    def require(names: Iterable[str], known: set[str], place: str) -> None:
        for name in names:
            if name not in known:
                raise InputError(f"{place}: {name} is not a series of the input. Correct or remove it.")

    known = set(series)
    if taken := (known | set(config.aggregates)) & set(average_names(config)):
        raise InputError(f"the name {taken.pop()} is that of a built-in average. Rename it.")
    if isinstance(config.sectors, dict) and not known & set(config.sectors):
        raise InputError("sectors: it names none of the input's series. Check the file.")
    require(config.series_discounts, known, "series_discounts")
    for name, holdings in config.portfolios.items():
        require(holdings, known, f"portfolio {name}")
        if not name or not any(holdings.values()):
            raise InputError(f"portfolio {name!r} needs a name, and a weight that is not zero.")
    for name, members in config.aggregates.items():
        require(members, known, f"aggregate {name}")
        if name in known or not any(members.values()):
            raise InputError(
                f"aggregate {name} needs a name that no series has, and a weight that is not zero."
            )
    for child, parents in config.parents.items() if isinstance(config.parents, dict) else ():
        require([child], known, "parents")
        require(parents, known | set(config.aggregates), f"parents of {child}")
        alone = [
            name
            for name in parents
            if {child} == {k for k, w in config.aggregates.get(name, {}).items() if w}
        ]
        if child in parents or alone:
            raise InputError(f"parents: {child} is its own parent. Remove that entry.")
        if len(set(parents)) < len(parents):
            raise InputError(f"parents: {child} has the same parent twice. Remove one.")


def _check_recoupling(graph: Graph, config: Config) -> None:
    child, slot = np.nonzero(graph.parents >= graph.series)
    if config.recouple == "none" and graph.aggregates[graph.parents[child, slot] - graph.series, child].any():
        raise InputError(
            "recouple 'none' makes the model nearly singular when a series is part of its own aggregate "
            "parent. Use --recouple analytic, which is as fast, or --preset paper."
        )


def _check_evolution(used: Flags, config: Config) -> None:
    if config.evolution is None:
        return
    states, matrix = used.shape[1], np.array(config.evolution)
    if len(config.evolution) > states:
        raise InputError(
            f"evolution has {len(config.evolution)} rows, but a series has only {states} states."
        )
    if any(
        np.linalg.matrix_rank(matrix[own][:, own]) < own.sum()
        for own in np.unique(used[:, : len(matrix)], axis=0)
    ):
        raise InputError(
            "evolution is singular on the states that some series has, and would freeze them. Change it."
        )
