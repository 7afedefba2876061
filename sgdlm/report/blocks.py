"""The pieces of a page. They hold plain text, which only the template turns into HTML."""

import io
import math
import warnings
from base64 import b64encode
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sgdlm.report.plots.style import SIZE

# Text stays text, for the browser's fonts to draw; the fixed salt makes equal reports equal files.
_SVG: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "sgdlm", "path.simplify_threshold": 0.4}


class Row(NamedTuple):
    label: str
    cells: Sequence[str] = ()  # None at all makes the row a heading.
    quoted: bool = False


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Row]
    note: str = ""
    folded: bool = False


class Picture(NamedTuple):
    title: str
    address: str


class Section(NamedTuple):
    title: str
    text: str
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()


def picture(plot: Callable[..., Axes], *arguments: Any, height: float = SIZE[1]) -> Picture:
    """Draw a plot. Its title moves to the page, where a long name can wrap."""
    drawing = io.BytesIO()
    with matplotlib.rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure(figsize=(SIZE[0], height), layout="constrained")
        ax = plot(*arguments, ax=figure.add_subplot())
        title = ax.get_title("left")
        ax.set_title("", loc="left")
        figure.savefig(drawing, format="svg", metadata={"Date": None})
    return Picture(title, "data:image/svg+xml;base64," + b64encode(drawing.getvalue()).decode())


def number(value: Any, form: str = ",.1f") -> str:
    if not math.isfinite(value):
        return "n/a"
    text = format(float(value), form)
    # What rounds to zero has no sign.
    return text.replace("-", "−" if text.strip("-0.%") else "")


def percents(shares: Any, form: str = ".1f") -> list[str]:
    return [number(100 * share, form) for share in shares]
