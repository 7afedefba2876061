"""The parent graph, drawn as chords of a circle on which related series are neighbours."""

import re

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from numpy.typing import NDArray
from scipy.cluster.hierarchy import leaves_list, linkage

from sgdlm.arguments import checked
from sgdlm.report.plots.inputs import opened
from sgdlm.report.plots.style import BLUE, INK, RED, prepared
from sgdlm.runs.origin import Forecasts

_MOST_LINKS, _MOST_LABELS, _LABEL_LENGTH = 800, 48, 12


@checked
def parent_graph(forecasts: Forecasts, *, ax: Axes | None = None) -> Axes:
    """Plot the last day's 800 strongest links: blue for a positive coefficient, red for a negative one.

    A dot grows with the number of series that have it as a parent.

    Parameters
    ----------
    forecasts : path or xarray.Dataset
        The forecasts that `sgdlm.run` made.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import sgdlm
    >>> forecasts = sgdlm.run("data/sample.csv", config={"train_until": "2021-07-01"})
    >>> len(sgdlm.plots.parent_graph(forecasts).texts)  # labelled series
    12
    """
    store = opened(forecasts, "parent", "coefficient")
    links, names = parent_links(store), _without_common_start(store["node"].values.tolist())
    ax = prepared(ax, "The latest parents")
    angles = _angles(links, len(names))
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    _chords(ax, links.loc[links["coefficient"].abs().nlargest(_MOST_LINKS).index], points)
    children = np.bincount(links["parent"], minlength=len(names))
    sizes = 1 + 30 * children / max(children.max(), 1)
    ax.scatter(points[:, 0], points[:, 1], s=sizes, color=INK, linewidths=0, zorder=3)
    for node in _labelled(children, angles):
        _label(ax, _shortened(names[node]), angles[node])
    reach = 1.12 + 0.05 * min(max(map(len, names)), _LABEL_LENGTH)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    return ax


def parent_links(store: xr.Dataset) -> pd.DataFrame:
    """List the last day's links, with `child` and `parent` as positions in `node`."""
    parent, coefficient = (store[name].isel(time=-1).values for name in ("parent", "coefficient"))
    linked = (parent >= 0) & np.isfinite(coefficient)
    child = store.indexes["node"].get_indexer(store["series"].values)[np.nonzero(linked)[0]]
    return pd.DataFrame({"child": child, "parent": parent[linked], "coefficient": coefficient[linked]})


def _angles(links: pd.DataFrame, nodes: int) -> NDArray:
    if nodes < 3 or links.empty:
        return 2 * np.pi * np.arange(nodes) / nodes
    strength = np.zeros((nodes, nodes))
    strength[links["child"], links["parent"]] = links["coefficient"].abs()
    strength += strength.T + 0.1 * np.eye(nodes)
    # Two steps along the links join series that share parents without being each other's.
    order = leaves_list(linkage(strength @ strength, "average", metric="cosine"))
    return 2 * np.pi * np.argsort(order) / nodes


def _chords(ax: Axes, links: pd.DataFrame, points: NDArray) -> None:
    curve = [Path.MOVETO, Path.CURVE3, Path.CURVE3]
    ends = zip(points[links["child"]], points[links["parent"]], strict=True)
    chords = PathCollection(
        [Path([start, 0.25 * (start + end), end], curve) for start, end in ends],
        facecolors="none",
        edgecolors=[BLUE if value > 0 else RED for value in links["coefficient"]],
        linewidths=0.2 + 1.2 * links["coefficient"].abs().clip(upper=1),
        alpha=0.35,
    )
    ax.add_collection(chords, autolim=False)


def _labelled(children: NDArray, angles: NDArray) -> list[int]:
    """Choose the commonest parents, as many as there is room to label."""
    room = np.cos(2 * np.pi / (_MOST_LABELS + 1))
    chosen: list[int] = []
    for node in np.argsort(-children, kind="stable"):
        if (np.cos(angles[chosen] - angles[node]) < room).all():
            chosen.append(node)
    return chosen


def _without_common_start(names: list[str]) -> list[str]:
    """Drop a prefix that all long names share, such as "Victoria|", so that short labels still differ."""
    if max(map(len, names)) <= _LABEL_LENGTH:
        return names
    starts = (names[0][: separator.end()] for separator in re.finditer(r"[\s|/:_]+", names[0]))
    shared = max((start for start in starts if all(name.startswith(start) for name in names)), default="")
    return [name.removeprefix(shared) or name for name in names]


def _shortened(name: str) -> str:
    return name if len(name) <= _LABEL_LENGTH else name[: _LABEL_LENGTH - 1] + "…"


def _label(ax: Axes, name: str, angle: float) -> None:
    on_left = np.cos(angle) < 0
    ax.text(
        1.06 * np.cos(angle),
        1.06 * np.sin(angle),
        name,
        rotation=np.degrees(angle) + 180 * on_left,
        rotation_mode="anchor",
        ha="right" if on_left else "left",
        va="center",
        fontsize=8,
        color=INK,
        parse_math=False,
    )
