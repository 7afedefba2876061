"""A compiled model, and the inference that it offers."""

import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from sgdlm.arguments import Seed, checked
from sgdlm.errors import InputError, NumericalError, warn
from sgdlm.smc.bugs.filtering import diagnose, run_filter
from sgdlm.smc.bugs.functions import FUNCTIONS, user_function
from sgdlm.smc.bugs.graph import Graph, Vocabulary
from sgdlm.smc.bugs.likelihood import PlanLikelihood
from sgdlm.smc.bugs.monitors import Names, listed, monitors, parameter_names
from sgdlm.smc.bugs.nodes import Node, Role
from sgdlm.smc.bugs.ordering import schedule
from sgdlm.smc.bugs.parameters import prior_and_start
from sgdlm.smc.bugs.program import Plan
from sgdlm.smc.bugs.reading import Data, File, read_data, read_text
from sgdlm.smc.bugs.simulation import DataBlock, labelled_draws, simulate, without_draws_of
from sgdlm.smc.bugs.summaries import Summary
from sgdlm.smc.bugs.syntax import ModelError, names, parse
from sgdlm.smc.filtering.cloud import Settings
from sgdlm.smc.filtering.model import Arrays
from sgdlm.smc.filtering.smoothing import Smoother
from sgdlm.smc.inference import samplers as inference
from sgdlm.smc.inputs import NamedNumbers, Numbers, Particles, Resampling, Share, Warmup, as_floats
from sgdlm.smc.streams import SIMULATION, generator
from sgdlm.wording import listing

Callables: TypeAlias = Mapping[str, Callable[..., Any]] | None
_LABELS_OF_DRAWS = frozenset({"chain", "draw", "time", "accepted", "log_likelihood"})
_MOST_SIMULATED = 5 * 10**8  # cells × draws


@checked
def compile(text: str, data: Data = None, **options: Any) -> "CompiledModel":
    """Compile the text of a BUGS model.

    Parameters
    ----------
    text, data, **options
        As for `CompiledModel`.

    Returns
    -------
    CompiledModel

    Examples
    --------
    >>> from sgdlm.smc import bugs
    >>> bugs.compile("model { p ~ dbeta(1, 1); k ~ dbin(p, 10) }", {"k": 7}).proposals
    {'p': 'beta'}
    """
    return CompiledModel(text, data, **options)


@checked
def load(path: File, data: Data = None, **options: Any) -> "CompiledModel":
    """Compile a file that holds a BUGS model.

    Parameters
    ----------
    path : path
        The .bug file.
    data, **options
        As for `CompiledModel`.

    Returns
    -------
    CompiledModel

    Examples
    --------
    >>> from sgdlm.smc import bugs
    >>> bugs.load("examples/bugs/volatility.bug", "examples/bugs/volatility.json").data["y"].shape
    (100,)
    """
    options.setdefault("name", str(path))
    return CompiledModel(read_text(path), data, **options)


@checked
class CompiledModel:
    """A BUGS model with its data, ready for particle methods. See docs/guides/bugs.md.

    Parameters
    ----------
    text : str
        The model.
    data : mapping, xarray.Dataset, path or list of paths, optional
        Values by name, NaN where missing. A file holds JSON, an R dump or WinBUGS's lists.
    functions, distributions : mapping of callables, optional
        Additions to the language. They get arrays with particles first; the second give SciPy-like laws.
    proposal : {"auto", "prior"}, default "auto"
        Draw a latent node given its observations where that can be done exactly, or from its prior.
    seed, skip_data_block : int and bool, default 0, False
        The seed of the `data { }` block, and whether to leave that block out.
    name : str, default "model"
        What error messages call the model.

    Raises
    ------
    InputError
        If the model is faulty. The message gives the line and column.

    Examples
    --------
    >>> from sgdlm.smc import bugs
    >>> bugs.CompiledModel("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2}).proposals
    {'m': 'normal'}
    """

    def __init__(
        self,
        text: str,
        data: Data = None,
        *,
        functions: Callables = None,
        distributions: Callables = None,
        proposal: Literal["auto", "prior"] = "auto",
        seed: Seed = 0,
        name: str = "model",
        skip_data_block: bool = False,
    ) -> None:
        own = {key: user_function(key, function) for key, function in (functions or {}).items()}
        self._vocabulary = Vocabulary(FUNCTIONS | own, dict(distributions or {}))
        self._name, self._conditional = name, proposal == "auto"
        self._latest: tuple[set[str], Plan] | None = None  # The last filter's monitors and plan.
        with self._naming_the_file():
            self._source, given = parse(text), read_data(data)
            if unused := sorted(set(given) - set(names(self._source))):
                warn(f"{name} does not use the data {', '.join(unused)}. Check the spelling.")
            source = self._source._replace(data=None) if skip_data_block else self._source
            self._block = DataBlock(source, given, self._vocabulary, seed)
            self.data = self._block.data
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
        particles: Particles = 4000,
        seed: Seed = 0,
        smooth: Smoother | None = None,
        probabilities: Numbers = (0.05, 0.5, 0.95),
        density: bool = False,
        keep_particles: bool = False,
        ess_threshold: Share = 0.5,
        resampling: Resampling = "systematic",
    ) -> xr.Dataset:
        """Filter, and perhaps smooth, a model whose parameters are known.

        Parameters
        ----------
        monitor : str or list of str
            The variables to report, or parts such as "x[2:10]".
        particles, seed, smooth, ess_threshold, resampling : optional
            As for `smc.particle_filter`.
        probabilities : array_like, default (0.05, 0.5, 0.95)
            The quantiles to report.
        density, keep_particles : bool, default False
            Add NAME_density on NAME_grid, and NAME_particles with NAME_weights.

        Returns
        -------
        xarray.Dataset
            `log_likelihood`, each step's `ess`, and NAME_mean, NAME_variance and NAME_quantile, along axes
            that count from 1. `smooth` repeats the summaries with `smoothed_` in front.

        Examples
        --------
        >>> from sgdlm.smc import bugs
        >>> result = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2}).filter("m")
        >>> round(result.m_mean.item(), 1), round(result.m_variance.item(), 1)
        (1.0, 0.5)
        """
        levels = as_floats("probabilities", probabilities).flatten()
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"probabilities are {levels.tolist()}. Give numbers strictly between 0 and 1.")
        settings = Settings(particles, seed, ess_threshold, resampling)
        parts = monitors(self._graph, listed(monitor))
        summary = partial(Summary, levels, density, keep_particles)
        with self._naming_the_file():
            if (latest := self._latest) is None or latest[0] != set(parts):
                latest = self._latest = set(parts), self._plan(self._graph, parts)
            results = run_filter(latest[1], parts, settings, smooth, summary)
        return results.assign_coords(probability=levels) if levels.size and parts else results

    @checked
    def simulate(self, monitor: Names, *, draws: Particles = 1000, seed: Seed = 0) -> xr.Dataset:
        """Draw variables from the model itself, which learns nothing from the data.

        Parameters
        ----------
        monitor : str or list of str
            The variables or parts to draw, whether or not the data give them.
        draws, seed : int, default 1000, 0
            The number of draws, and their seed.

        Returns
        -------
        xarray.Dataset (draw, ...)

        Examples
        --------
        >>> from sgdlm.smc import bugs
        >>> model = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2})
        >>> round(model.simulate("y").y.var().item())
        2
        """
        if not (parts := monitors(self._graph, listed(monitor))) or "draw" in parts:
            raise InputError("there is nothing to draw. Name a variable to monitor, other than `draw`.")
        cells = sum(each.values.size for each in self._graph.variables.values())
        if draws > (most := max(1, _MOST_SIMULATED // cells)):
            raise InputError(f"draws: {draws:,} are too many for this model. Ask for {most:,} at most.")
        rng = generator(seed, SIMULATION)
        with self._naming_the_file():
            graph = self._link((), without_draws_of(self._graph, self.data, parts))
            return labelled_draws(simulate(graph, rng, draws, parts), parts)

    @checked
    def likelihood_scan(self, grid: NamedNumbers, **options: Any) -> xr.Dataset:
        """Estimate the log-likelihood over a grid, leaving out the scanned nodes' priors.

        Parameters
        ----------
        grid : mapping
            A list of values for each scalar to scan, which is data or a stochastic node.
        **options
            Those of `smc.likelihood_scan`.

        Returns
        -------
        xarray.Dataset
            `log_likelihood`, with a dimension for each name.

        Examples
        --------
        >>> from sgdlm.smc import bugs
        >>> model = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2})
        >>> model.likelihood_scan({"m": [1, 2, 3]}).log_likelihood.values.round(2)
        array([-1.42, -0.92, -1.42])
        """
        grid = dict(grid)
        with self._naming_the_file():
            plan = self._plan(self._link(list(grid)), ())
            for name, nodes in plan.graph.parameters.items():
                if len(nodes) > 1 or nodes[0].shape:
                    raise InputError(f"{name} is an array. Scan a scalar, or one stochastic node of it.")
            stale = self._stale(plan.graph)
            if observed := stale & _observed(plan.graph):
                warn(f"the data block computes {min(observed)} anew, so these likelihoods are of other data.")
            recompile = partial(self._recompiled, plan.graph) if stale else None
            likelihood: Any = PlanLikelihood(plan, {}, recompile=recompile)
            scan = inference.likelihood_scan(likelihood, (), grid, **options)
            likeliest = scan.isel(scan["log_likelihood"].argmax(...))
            best = {name: likeliest[name].item() for name in grid}
            settings = Settings(options.get("particles", 4000), options.get("seed", 0), 0.5, "systematic")
            for problem in diagnose(likelihood.plan_at(best), best, settings):
                warn(f"at the likeliest point, {problem}")
        return scan

    @checked
    def pmmh(
        self,
        parameters: Names,
        monitor: Names = (),
        *,
        start: NamedNumbers | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Sample parameters by particle marginal Metropolis-Hastings, under the model's own priors.

        Parameters
        ----------
        parameters : str or list of str
            The continuous stochastic nodes to sample.
        monitor : str or list of str
            The variables to report, or parts such as "x[2:10]".
        start, **options
            As for `smc.pmmh`, except `paths`.

        Returns
        -------
        xarray.Dataset (chain, draw, ...)
            The parameters and the monitored variables, as from `smc.pmmh`.

        Examples
        --------
        >>> from sgdlm.smc import bugs
        >>> model = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2})
        >>> round(model.pmmh("m", chains=2, warmup=50).m.mean().item())
        1
        """
        parameters = parameter_names(self._graph, listed(parameters))
        parts = monitors(self._graph, listed(monitor))
        parts = {name: axes for name, axes in parts.items() if name not in parameters}
        if "paths" in options:
            raise InputError("a BUGS model has no option `paths`. Name the variables to keep in `monitor`.")
        if taken := _LABELS_OF_DRAWS.intersection([*parameters, *parts]):
            raise InputError(f"{min(taken)} also labels the draws. Rename that variable in the model.")
        with self._naming_the_file():
            graph = self._link(parameters) if parameters else self._graph
            if stale := self._stale(graph) - _observed(graph):
                raise InputError(
                    f"the data block computes {min(stale)} from a parameter. Move that line into the model."
                )
            if given := [name for name, nodes in graph.parameters.items() if self._is_given(nodes[0])]:
                warn(f"the data give {listing(given)}, but a parameter's values there are ignored.")
            prior, start = prior_and_start(graph, {} if start is None else dict(start))
            likelihood: Any = PlanLikelihood(self._plan(graph, parts), parts, self._fingerprint())
            return inference.pmmh(likelihood, (), prior, start=start, paths=bool(parts), **options)

    @checked
    def pimh(self, monitor: Names, *, warmup: Warmup = 20, **options: Any) -> xr.Dataset:
        """Draw the monitored variables jointly, by particle independent Metropolis-Hastings.

        Parameters
        ----------
        monitor : str or list of str
            The variables to report, or parts such as "x[2:10]".
        warmup, **options
            As for `smc.pimh`.

        Returns
        -------
        xarray.Dataset (chain, draw, ...)

        Examples
        --------
        >>> from sgdlm.smc import bugs
        >>> model = bugs.compile("model { m ~ dnorm(0, 1); y ~ dnorm(m, 1) }", {"y": 2})
        >>> round(model.pimh("m", draws=100).m.mean().item())
        1
        """
        if not (monitor := listed(monitor)):
            raise InputError("there is nothing to draw. Name a variable to monitor.")
        return self.pmmh((), monitor, warmup=warmup, **options)

    def _link(self, parameters: Collection[str], data: Arrays | None = None) -> Graph:
        source = self._source
        return Graph(source.model, source.declarations, data or self.data, self._vocabulary, parameters)

    def _plan(self, graph: Graph, monitor: Collection[str]) -> Plan:
        return Plan(graph, schedule(graph, set(monitor), self._conditional))

    def _is_given(self, node: Node) -> bool:
        variable = self._graph.variables[node.name]
        return node.distribution is not None and not np.isnan(variable.values[node.index]).all()

    def _stale(self, graph: Graph) -> set[str]:
        """Return the variables that the model reads and the data block computes from the parameters."""
        inputs = {nodes[0].name for nodes in graph.parameters.values()}
        return self._block.computed_from(inputs & set(self.data)) & set(names(self._source.model))

    def _recompiled(self, graph: Graph, values: Mapping[str, float]) -> Plan:
        changes: Arrays = {}
        for name, (node,) in graph.parameters.items():
            if node.name in self.data:
                cells = changes.setdefault(node.name, self.data[node.name].copy())
                cells.reshape(graph.variables[node.name].shape)[node.index] = values[name]
        return self._plan(self._link(list(values), self._block.recomputed(changes)), ())

    def _fingerprint(self) -> int:
        """Return a checksum of the model's relations and data, but not of its comments or layout."""
        arrays = (np.nan_to_num(self.data[name], nan=np.inf).tobytes() for name in sorted(self.data))
        return zlib.crc32(b"".join([repr(self._source.model).encode(), *arrays]))

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except (ModelError, NumericalError) as error:
            kind = InputError if isinstance(error, ModelError) else NumericalError
            raise kind(f"{self._name}, {error}") from None


def _observed(graph: Graph) -> set[str]:
    return {node.name for node in graph.nodes if node.role is Role.OBSERVED}
