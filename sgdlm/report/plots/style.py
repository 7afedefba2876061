"""The colours and axes that all plots share."""

from typing import Any

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

INK, GREY, FAINT = "#1d2733", "#6b7683", "#e4e8ec"
BLUE, RED = "#1763a6", "#c4442a"
# Models take these in order, so that one mapping has the same colours in every plot.
COLOURS = (BLUE, "#e08a00", "#1a9673", "#b565a7", "#5cb3e4", RED, "#8a7a3c", "#5b4bb0", "#7fb83d", INK)
SIZE = (4.6, 2.9)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def prepared(ax: Axes | None, title: str, ylabel: str = "") -> Axes:
    if ax is None:
        # Only here, so that a report never chooses a window system.
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=SIZE, layout="constrained").add_subplot()
    ax.set_title(title, loc="left", fontsize=11, color=INK, parse_math=False)
    ax.set_ylabel(ylabel, color=GREY)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.spines["bottom"].set_color(GREY)
    ax.tick_params(colors=GREY, length=0, pad=4)
    ax.grid(axis="y", color=FAINT)
    ax.set_axisbelow(True)
    return ax


def date_axis(ax: Axes) -> None:
    first, last = ax.get_xlim()
    few_days = last - first < 7
    locator: Any = dates.DayLocator() if few_days else dates.AutoDateLocator(minticks=2, maxticks=6)
    if not few_days:
        # The standard steps leave spans that no step divides into so few ticks.
        locator.intervald[dates.DAILY] = [1, 2, 4, 7, 14]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def percent_axis(ax: Axes) -> None:
    ax.yaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 6) + 0:g}%".replace("-", "−"))


def legend(ax: Axes) -> None:
    """Put the legend below the axes, where it hides no line."""
    gap = 3.6 if ax.get_xlabel() else 2.0
    below = ax.transAxes + ScaledTranslation(0, -gap * 9 / 72, ax.figure.dpi_scale_trans)
    key = ax.legend(loc="upper left", borderaxespad=0, frameon=False, fontsize=9, labelspacing=0.3)
    key.set_bbox_to_anchor((0, 0), below)
    for text in key.get_texts():
        text.set_parse_math(False)
