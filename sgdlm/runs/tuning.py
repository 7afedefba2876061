"""Choosing discounts by the joint log score of the days between `train_until` and `tune_until`."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
from threadpoolctl import threadpool_limits

from sgdlm.config import Config, DiscountName, changed
from sgdlm.cores import usable_cores
from sgdlm.engines.cpu.engine import CpuEngine
from sgdlm.errors import ClusterError, NumericalError
from sgdlm.filter.day import filter_day
from sgdlm.runs.new_store import TrainingSplit, first_state
from sgdlm.runs.specification import specify

if TYPE_CHECKING:
    from distributed import Client

Candidate = dict[str, float]  # discounts by name
Score = Callable[[Candidate], float]
Scorer = Callable[[list[Candidate]], list[float | None]]

# Multiples of one minus the starting discount. States can be nearly constant; volatility cannot.
_STATE_STEPS, _VOLATILITY_STEPS = (0.03, 0.1, 0.3, 3.0), (0.5, 1.5, 2.5, 4.0)

_log = logging.getLogger("sgdlm")


class Tuning(NamedTuple):
    chosen: Candidate
    candidates: list[dict[str, Any]]  # discounts and mean log_score, which is None if the filter broke down


def tune(split: TrainingSplit, given: Config, client: "Client | None" = None) -> Tuning:
    """Search over the discounts that `given` leaves open."""
    config = split.config
    start = {name: value for name in get_args(DiscountName) if (value := getattr(config, name))}
    free = [
        name for name in ("delta_gamma", "delta_phi", "beta") if name in start and not getattr(given, name)
    ]
    quick = changed(config, recouple="none" if config.recouple == "none" else "analytic")
    score = partial(_mean_log_score, split._replace(config=quick, later=split.tuning_days))
    return search(score, start, free, config, client)


def _mean_log_score(split: TrainingSplit, discounts: Candidate) -> float:
    spec, engine = specify(changed(split.config, **discounts)), CpuEngine(1)
    state, total = first_state(split, spec), 0.0
    for close in split.later:
        state, day = filter_day(state, close, spec, engine)
        total += day.log_score()
    return float(total / len(split.later))


def search(
    score: Score, start: Candidate, free: Sequence[str], config: Config, client: "Client | None" = None
) -> Tuning:
    """Try each `free` discount in turn at a few values, with the others at their best so far."""
    if not free:
        return Tuning(start, [])
    _log.info("tuning %s on the rows up to %s", ", ".join(free), config.tune_until)
    best, tried = start, list[dict[str, Any]]()
    with _scorer(score, config, client) as scores_of:
        for name in free:
            steps = _VOLATILITY_STEPS if name == "beta" else _STATE_STEPS
            batch = [best | {name: round(1 - (1 - start[name]) * factor, 8)} for factor in steps]
            batch = batch if tried else [start, *batch]
            tried += [
                each | {"log_score": value} for each, value in zip(batch, scores_of(batch), strict=True)
            ]
            if not (working := [each for each in tried if each["log_score"] is not None]):
                raise NumericalError(
                    "the filter broke down with every discount tried. Run without --tune-until."
                )
            winner = max(working, key=lambda each: each["log_score"])
            best = {key: winner[key] for key in start}
    _log.info("chose %s", ", ".join(f"{name}={value:g}" for name, value in best.items()))
    return Tuning(best, tried)


def _attempt(score: Score, discounts: Candidate) -> float | None:
    try:
        with threadpool_limits(1):
            value = score(discounts)
    except NumericalError:
        return None
    return value if np.isfinite(value) else None


@contextmanager
def _scorer(score: Score, config: Config, client: "Client | None") -> Iterator[Scorer]:
    """Yield a function that scores candidates here or on the cluster. Either library is slow to import."""
    if client is None and not config.workers and not config.scheduler:
        from joblib import Parallel, delayed

        processes = min(config.threads or usable_cores(), 1 + len(_STATE_STEPS))
        with Parallel(processes, max_nbytes=None) as parallel:
            yield lambda batch: parallel(delayed(_attempt)(score, discounts) for discounts in batch)
        return
    from sgdlm.engines.cluster.connection import connect

    with connect(config, client) as cluster:
        try:
            cluster.wait_for_workers(1, timeout=config.cluster_timeout)
        except TimeoutError:
            raise ClusterError("the cluster has no worker to tune on. Start one, and run again.") from None
        yield partial(_on_cluster, cluster, score)


def _on_cluster(cluster: "Client", score: Score, batch: list[Candidate]) -> list[float | None]:
    # Every worker gets the data, so that losing one loses nothing.
    [shared] = cluster.scatter([score], broadcast=True, hash=False)
    return cluster.gather([cluster.submit(_attempt, shared, discounts, pure=False) for discounts in batch])
