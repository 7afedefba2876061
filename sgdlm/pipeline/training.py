"""The first state: parents and priors from the training data."""

from collections.abc import Iterable, Sequence

import numpy as np

from sgdlm.config import Config
from sgdlm.errors import InputError
from sgdlm.model.arrays import Flags, Floats, Integers
from sgdlm.model.graph import EMPTY, Graph
from sgdlm.model.parents import choose_parents
from sgdlm.model.priors import paper_prior, scaled_prior
from sgdlm.pipeline.panel import Panel
from sgdlm.pipeline.state import State
from sgdlm.pipeline.structure import aggregate_weights


def first_state(training: Panel, config: Config) -> State:
    _check_names(training.series, config)
    returns, series = training.returns, training.series
    variance = returns.var(axis=0)
    if not variance.all():
        raise InputError(f"series {series[variance.argmin()]} never moves in the training data. Drop it.")
    graph = Graph(_parents(training, config), aggregate_weights(series, config))
    _check_recoupling(graph, config)
    node_variance = np.concatenate([variance, (returns @ graph.aggregates.T).var(axis=0), [0.0]])
    own = [np.ones_like(variance), *[variance] * config.lags]
    squares = np.column_stack([*own, _predictor_squares(training), node_variance[graph.parents]])
    _check_evolution(squares > 0, config)
    prior = paper_prior(squares > 0) if config.priors == "paper" else scaled_prior(variance, squares)
    lags = returns[::-1][: config.lags].T
    predictors = np.column_stack([np.ones_like(variance), lags, np.nan_to_num(training.predictors[-1])])
    return State(training.times[-1], series, graph.parents, prior, predictors)


def _parents(training: Panel, config: Config) -> Integers:
    if not isinstance(config.parents, dict):
        assert isinstance(config.parents, int) and config.parent_rule
        return choose_parents(training.returns, config.parents, config.parent_rule, config.ridge)
    node = {name: index for index, name in enumerate([*training.series, *sorted(config.aggregates)])}
    parents = np.full((len(training.series), max(map(len, config.parents.values()), default=0)), EMPTY)
    for child, names in config.parents.items():
        parents[node[child], : len(names)] = [node[name] for name in names]
    return parents


def _predictor_squares(training: Panel) -> Floats:
    """(m, predictors): mean squares, and zero where a series has no value."""
    values = training.predictors
    squares = np.nansum(values**2, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
    for name, column in zip(training.predictor_names, squares.T, strict=True):
        if not column.any():
            raise InputError(
                f"predictor {name} is empty or zero for every series in the training data, so it has no "
                "scale. Supply its earlier values, or a later --train-until."
            )
    return squares


def _check_names(series: Sequence[str], config: Config) -> None:
    def require(names: Iterable[str], known: set[str], place: str) -> None:
        for name in names:
            if name not in known:
                raise InputError(f"{place}: {name} is not a series of the input. Correct or remove it.")

    known = set(series)
    require(config.series_discounts, known, "series_discounts")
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
            "parent. Use --recouple analytic, which is as fast."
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
