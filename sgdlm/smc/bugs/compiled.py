"""A compiled model, and the inference that it offers."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sgdlm.arguments import checked
from sgdlm.errors import InputError, NumericalError, SgdlmWarning
from sgdlm.smc.bugs.filtering import run_filter
from sgdlm.smc.bugs.functions import FUNCTIONS, user_function
from sgdlm.smc.bugs.graph import Graph, Vocabulary
from sgdlm.smc.bugs.ordering import schedule
from sgdlm.smc.bugs.parameters import prior_and_start
from sgdlm.smc.bugs.program import CELLS, Plan, simulate
from sgdlm.smc.bugs.reading import File, read_data, read_text
from sgdlm.smc.bugs.summaries import Layout, Summary
from sgdlm.smc.bugs.syntax import ModelError, names, parse, relations
from sgdlm.smc.filtering.cloud import START, Settings, generator
from sgdlm.smc.inference import samplers as inference
from sgdlm.smc.resampling.resample import whole_number

Data: TypeAlias = Mapping[Any, Any] | File | None
Callables: TypeAlias = Mapping[str, Callable[..., Any]] | None
Names: TypeAlias = str | Collection[str]
_LABELS_OF_DRAWS = frozenset({"chain", "draw", "time", "accepted", "log_likelihood"})


@checked
def compile(text: str, data: Data = None, **options: Any) -> "CompiledModel":
    """Compile BUGS text. Options are those of `CompiledModel`."""
    return CompiledModel(text, data, **options)


@checked
def load(path: File, data: Data = None, **options: Any) -> "CompiledModel":
    """Compile a .bug file. Options are those of `CompiledModel`."""
    return CompiledModel(read_text(path), data, name=str(path), **options)


@checked
class CompiledModel:
    """`data` is a dict, a Dataset or a JSON file; `seed` drives the data block; `name` heads errors.

    `functions` and `distributions` extend the language for this model only.
    """

    def __init__(
        self,
        text: str,
        data: Data = None,
        *,
        functions: Callables = None,
        distributions: Callables = None,
        proposal: Literal["auto", "prior"] = "auto",
        seed: int = 0,
        name: str = "model",
    ) -> None:
        if proposal not in ("auto", "prior"):
            raise InputError(f"proposal is {proposal!r}. Give 'auto' or 'prior'.")
        own = {key: user_function(key, function) for key, function in (functions or {}).items()}
        self._vocabulary = Vocabulary(FUNCTIONS | own, dict(distributions or {}))
        self._name, self._conditional = name, proposal == "auto"
        self._latest: tuple[list[str], Plan] | None = None  # The last filter's monitors and plan.
        with self._naming_the_file():
            self._source, self.data = parse(text), read_data(data)
            if unused := sorted(set(self.data) - set(names(self._source))):
                message = f"{name} does not use the data {', '.join(unused)}. Check the spelling."
                warnings.warn(message, SgdlmWarning, stacklevel=3)
            if block := self._source.data:
                made = {relation.target.name for relation in relations(block)} | set(self.data)
                declared = [term for term in self._source.declarations if term.name in made]
                rng = generator(whole_number("seed", seed, 0, 2**32 - 1), START)
                self.data = simulate(Graph(block, declared, self.data, self._vocabulary), rng)
            self._graph = self._link(())

    @property
    def proposals(self) -> dict[str, str]:
        """For each latent node, in the order of drawing: prior, normal, beta or finite."""
        steps = schedule(self._graph, (), self._conditional)
        return {block.node.label: block.proposal for step in steps for block in step.blocks}

    @checked
    def filter(
        self,
        monitor: Names = (),
        *,
        particles: int = 4000,
        seed: int = 0,
        smooth: Literal["genealogy", "backward"] | None = None,
        probabilities: Sequence[float] = (0.05, 0.5, 0.95),
        density: bool = False,
        ess_threshold: float = 0.5,
        resampling: str = "systematic",
    ) -> xr.Dataset:
        """`log_likelihood`, each step's `ess`, and NAME_mean, NAME_variance and NAME_quantile.

        `density` adds NAME_density on NAME_grid. `smooth` repeats them all as smoothed_NAME_mean and so on.
        """
        if smooth not in (None, "genealogy", "backward"):
            raise InputError(f"smooth is {smooth!r}. Give 'genealogy', 'backward' or None.")
        levels = np.array(probabilities, dtype=float).ravel()
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"probabilities are {probabilities}. Give numbers strictly between 0 and 1.")
        settings, monitor = Settings(particles, seed, ess_threshold, resampling), _listed(monitor)
        with self._naming_the_file():
            if (latest := self._latest) is None or latest[0] != monitor:
                latest = self._latest = monitor, self._plan((), monitor)
            results = run_filter(latest[1], monitor, settings, smooth, partial(Summary, levels, density))
        return results.assign_coords(probability=levels) if levels.size and monitor else results

    @checked
    def likelihood_scan(self, grid: Mapping[str, ArrayLike], **options: Any) -> xr.Dataset:
        """`log_likelihood` over values of data or stochastic nodes. Options are `smc.likelihood_scan`'s."""
        with self._naming_the_file():
            plan = self._plan(list(grid), ())
            for name, nodes in plan.graph.parameters.items():
                if len(nodes) > 1 or nodes[0].shape:
                    raise InputError(f"{name} is an array. Scan a scalar, or one stochastic node of it.")
            return inference.likelihood_scan(plan, plan.ticks, grid, **options)

    @checked
    def pmmh(
        self,
        parameters: Names,
        monitor: Names = (),
        *,
        start: Mapping[str, ArrayLike] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Draws (chain, draw, ...) of parameters and monitored variables. Options are `smc.pmmh`'s."""
        parameters = _listed(parameters)
        monitor = [name for name in _listed(monitor) if name not in parameters]
        if taken := _LABELS_OF_DRAWS.intersection([*parameters, *monitor]):
            raise InputError(f"{min(taken)} also labels the draws. Rename that variable in the model.")
        with self._naming_the_file():
            plan = self._plan(parameters, monitor)
            prior, start = prior_and_start(plan.graph, start or {})
            draws = inference.pmmh(plan, plan.ticks, prior, start=start, paths=bool(monitor), **options)
        draws = _with_paths(draws, Layout(plan, monitor), monitor) if monitor else draws
        own = (axis for axis in draws.dims if axis not in draws.coords)
        return draws.assign_coords({axis: np.arange(1, draws.sizes[axis] + 1) for axis in own})

    @checked
    def pimh(self, monitor: Names, *, warmup: int = 20, **options: Any) -> xr.Dataset:
        """Draws (chain, draw, ...) of the monitored variables. Options are `smc.pmmh`'s."""
        if not monitor:
            raise InputError("there is nothing to draw. Name a variable to monitor.")
        return self.pmmh((), monitor, warmup=warmup, **options)

    def _link(self, parameters: Collection[str]) -> Graph:
        return Graph(self._source.model, self._source.declarations, self.data, self._vocabulary, parameters)

    def _plan(self, parameters: Collection[str], monitor: Collection[str]) -> Plan:
        graph = self._link(parameters) if parameters else self._graph
        for name in monitor:
            if name not in graph.variables:
                raise InputError(
                    f"{self._name} has no variable {name}. Monitor any of {', '.join(graph.variables)}."
                )
        return Plan(graph, schedule(graph, set(monitor), self._conditional))

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except (ModelError, NumericalError) as error:
            kind = InputError if isinstance(error, ModelError) else NumericalError
            raise kind(f"{self._name}, {error}") from None


def _listed(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else list(dict.fromkeys(given))


def _with_paths(draws: xr.Dataset, layout: Layout, monitor: Collection[str]) -> xr.Dataset:
    cells = np.empty((0, draws.sizes["chain"], draws.sizes["draw"]))
    if CELLS in draws:
        columns = np.arange(len(layout.steps)) - layout.steps.searchsorted(layout.steps)
        cells = np.moveaxis(draws[CELLS].values[:, :, layout.steps, columns], -1, 0)
    paths = {name: layout.arrange(name, cells, ["chain", "draw"], "value") for name in monitor}
    return draws.drop_dims("time").assign(paths).transpose("chain", "draw", ...)
