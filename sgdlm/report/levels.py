"""The page of a store of levels, which speaks of its own rows: months, quarters or days."""

import numpy as np

from sgdlm.report import sections, tables
from sgdlm.report.blocks import Row, Section, Table, number, percents, picture
from sgdlm.report.plots import forecasts as plots
from sgdlm.report.subject import Subject

_FEW_ROWS = 12


def verdict(subject: Subject) -> list[str]:
    scores, unit = subject.lead.scores, subject.row_name
    if scores is None:
        return sections.verdict(subject)
    if scores["days"] < _FEW_ROWS:
        return [f"{unit.capitalize()}s scored so far: {scores['days'].item()}. A verdict needs {_FEW_ROWS}."]
    series, total = sections.coverages(scores)
    held = number(total, ".0%")
    return [f"The 95% intervals are {sections.width(series)} for single series. For the total, {held} held."]


def headlines(subject: Subject) -> list[tuple[str, str]]:
    if subject.lead.scores is None:
        return []
    scores, unit = subject.lead.scores.isel(horizon=0), subject.row_name
    series, total = sections.coverages(subject.lead.scores)
    return [
        (number(series, ".1%"), "of outcomes inside their 95% interval"),
        (number(total, ".1%"), f"of {unit}s with the total inside its 95% interval"),
        *(
            (
                number(scores[name], ".3f"),
                f"{meaning} a {unit} ahead; seasonal naive {number(scores[f'naive_{name}'], '.3f')}",
            )
            for name, meaning in {"scaled_pinball_loss": "scaled pinball loss", "mase": "MASE"}.items()
        ),
    ]


def build(subject: Subject) -> list[Section]:
    makers = _next_row, sections.fans, _accuracy, sections.parents
    return [section for make in makers if (section := make(subject))]


def _next_row(subject: Subject) -> Section:
    last, title = subject.lead.store.isel(time=-1, horizon=0), f"Next {subject.row_name}"
    if not (issued := np.isfinite(last["forecast_sd"].values).sum()):
        return Section(title, f"No forecast was issued on {subject.last_day}.")

    def rows(labels: list[str], kind: str) -> list[Row]:
        values = tables.figures(last, kind)
        return [Row(label, _in_units(cells)) for label, cells in zip(labels, values, strict=True)]

    series = rows(list(map(tables.flagged, last["series"].values, last["status"].values)), "forecast")
    note = "In the data's units. The total adds up every series, so it counts any subtotal among them too."
    columns, folded = tables.FIGURE_HEADINGS, len(series) > tables.SHORT_LIST
    day = np.datetime_as_string(last["target_time"].values, "D")
    both = [
        Table("Sums", ["Sum", *columns], rows(last["portfolio"].values.tolist(), "sum"), note),
        Table(f"All {len(series):,} series", ["Series", *columns], series, folded=folded),
    ]
    return Section(title, f"Forecasts of {issued:,} series for {day}, issued on {subject.last_day}.", both)


def _in_units(cells: np.ndarray) -> list[str]:
    """Format a row's figures to two significant digits of its second, the standard deviation."""
    decimals = 1 - int(np.floor(np.log10(cells[1]))) if cells[1] > 0 else 2
    return [number(cell, f",.{max(decimals, 0)}f") for cell in cells]


def _accuracy(subject: Subject) -> Section | None:
    if (scores := subject.lead.scores) is None:
        return None
    ahead = f"{subject.row_name.capitalize()}s ahead"
    names = ["scaled_pinball_loss", "naive_scaled_pinball_loss", "mase", "naive_mase"]
    parts = {str(horizon): scores.sel(horizon=horizon) for horizon in scores["horizon"].values}
    errors = [Row(label, [number(part[name], ".3f") for name in names]) for label, part in parts.items()]
    inside = [
        Row("All series"),
        *(Row(label, percents(part["coverage"].values)) for label, part in parts.items()),
    ]
    for name in scores["portfolio"].values:
        shares = scores["sum_coverage"].sel(portfolio=name).values
        inside += [Row(name), *map(Row, parts, map(percents, shares))]
    text = (
        "Errors are over each series' seasonal naive errors before its first forecast; lower is better. "
        "A calibrated 90% interval holds 90% of outcomes, and has a flat histogram."
    )
    both = [
        Table("Scaled errors", [ahead, "Pinball loss", "Naive loss", "MASE", "Naive MASE"], errors),
        Table("Outcomes inside the centred intervals, %", [ahead, *tables.LEVEL_HEADINGS], inside),
    ]
    pictures = [picture(plots.calibration, scores), picture(plots.pit_histogram, subject.lead.store)]
    return Section("Accuracy", text, both, pictures)
