"""Draws from a model itself, in which observations teach nothing."""

from collections.abc import Collection

import numpy as np
import xarray as xr
from numpy.random import Generator

from sgdlm.smc.bugs.graph import RANDOM, Graph
from sgdlm.smc.bugs.monitors import Monitors
from sgdlm.smc.bugs.nodes import Role, Scope
from sgdlm.smc.filtering.model import Arrays


def simulate(graph: Graph, rng: Generator, count: int, names: Collection[str]) -> Arrays:
    """Variables (..., draw), after `count` draws of each latent node."""
    values: Scope = {}
    arrays = {name: np.repeat(graph.variables[name].values[..., None], count, axis=-1) for name in names}
    with np.errstate(all="ignore"):
        for node in graph.order:
            if node.role in RANDOM:
                latent = node.role is Role.LATENT
                value = node.checked(node.law(values).draw(rng, count)) if latent else node.compute(values)
                values[node.number] = value
                if (cells := arrays.get(node.name)) is not None:
                    cells[node.index] = value.reshape(*cells[node.index].shape[:-1], -1)
    return arrays


def without_draws_of(graph: Graph, data: Arrays, parts: Monitors) -> Arrays:
    """The data, less the stochastic nodes that these parts meet."""
    rest = dict(data)
    for name in parts.keys() & data.keys():
        owners = graph.variables[name].owners
        met = (graph.nodes[each] for each in np.unique(owners[np.ix_(*parts[name])]) if each >= 0)
        drawn = np.isin(owners, [node.number for node in met if node.relation.stochastic])
        rest[name] = np.where(drawn.reshape(data[name].shape), np.nan, data[name])
    return rest


def labelled_draws(drawn: Arrays, parts: Monitors) -> xr.Dataset:
    results = xr.Dataset()
    for name, axes in parts.items():
        labels = {f"{name}_dim_{axis}": indices + 1 for axis, indices in enumerate(axes)}
        array = xr.DataArray(drawn[name][np.ix_(*axes)], labels, [*labels, "draw"])
        results[name] = (
            array.isel(dict.fromkeys(labels, 0), drop=True) if drawn[name][..., 0].size == 1 else array
        )
    return results.assign_coords(draw=np.arange(results.sizes["draw"])).transpose("draw", ...)
