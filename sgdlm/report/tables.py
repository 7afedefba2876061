"""The report's tables."""

import numpy as np
import xarray as xr

from sgdlm.evaluation.health import flag_name
from sgdlm.evaluation.scores import evaluate
from sgdlm.forecasts.probabilities import LEVELS
from sgdlm.inputs.status import Status
from sgdlm.report.blocks import Row, Table, number, percents
from sgdlm.report.plots.graph import parent_links
from sgdlm.report.subject import Model, Subject

FIGURE_HEADINGS = ["Mean", "SD", "2.5%", "97.5%"]
LEVEL_HEADINGS = [f"{level:.0%}" for level in LEVELS]
SHORT_LIST = 8
# Table 1 of Gruber and West (2016). Each row follows the first of these models that the study has.
_PUBLISHED = {
    "IS-VB": (("paper", "importance"), (98.4, 95.6, 92.4, 85.5, 59.7, 27.2, 14.4)),
    "no IS-VB": (("paper-none", "none"), (99.1, 97.6, 96.0, 92.4, 76.3, 41.8, 23.5)),
    "WDLM": (("paper-wdlm", "wdlm"), (99.2, 98.2, 97.0, 94.4, 79.7, 43.4, 24.4)),
}


def figures(row: xr.Dataset, kind: str) -> np.ndarray:
    """Return the columns FIGURE_HEADINGS for each "forecast" or "sum" of one row and horizon."""
    ends = row[f"{kind}_quantile"].sel(probability=[0.025, 0.975]).values
    return np.column_stack([row[f"{kind}_mean"], row[f"{kind}_sd"], ends])


def tomorrow(store: xr.Dataset) -> list[Table]:
    last = store.isel(time=-1).sel(horizon=1)
    values = np.column_stack([figures(last, "forecast"), last["min_variance_weight"]])
    rows = [
        Row(flagged(name, status), percents(cells, ".2f"))
        for name, status, cells in zip(last["series"].values, last["status"].values, values, strict=True)
    ]
    columns = ["Series", *FIGURE_HEADINGS, "Weight"]
    note = "Log-returns, and the weight in the minimum-variance portfolio, in percent."
    widest = [rows[at] for at in np.argsort(-values[:, 1])[:SHORT_LIST] if np.isfinite(values[at, 1])]
    if len(widest) == len(rows):
        return [Table("All series, widest forecast first", columns, widest, note)]
    everything = Table(f"All {len(rows):,} series", columns, rows, folded=True)
    return [Table("The widest forecasts", columns, widest, note), everything] if widest else [everything]


def flagged(name: str, status: int) -> str:
    flags = ", ".join(map(flag_name, Status(int(status))))
    return f"{name} ({flags})" if flags else name


def coverage(subject: Subject) -> Table:
    scored = {model.name: (model.label, model.scores) for model in subject.models if model.scores}
    after = {
        next((name for name in names if name in scored), ""): Row(
            f"Published: {label}", [number(share) for share in shares], quoted=True
        )
        for label, (names, shares) in _PUBLISHED.items()
    }
    rows = []
    for name, (label, scores) in scored.items():
        for horizon in scores["horizon"].values:
            ahead = f", day {horizon}" if scores.sizes["horizon"] > 1 else ""
            rows.append(Row(label + ahead, percents(scores["coverage"].sel(horizon=horizon).values)))
        rows += [after[name]] if name in after else []
    rows.append(Row("Equal-weighted portfolio"))
    rows += [Row(label, percents(scores["market_coverage"].values)) for label, scores in scored.values()]
    note = "Published rows are from Gruber and West (2016), for their own 400 stocks and days."
    title = "Table 1. Outcomes inside the centred intervals, %"
    return Table(
        title, ["Interval", *LEVEL_HEADINGS], [Row("All series"), *rows], note if subject.is_study else ""
    )


def coverage_by_series(models: list[Model], featured: list[str]) -> Table:
    scores = {model.label: evaluate(model.store.sel(series=featured), by="series") for model in models}
    rows = []
    for series in featured:
        rows += [Row(series)] if len(models) > 1 else []
        for label, scored in scores.items():
            shares = scored["coverage"].sel(series=series, horizon=1).values
            rows.append(Row(label if len(models) > 1 else series, percents(shares)))
    return Table(
        "Table 2. Outcomes of single series inside the intervals, %", ["Interval", *LEVEL_HEADINGS], rows
    )


def joint_scores(subject: Subject) -> Table:
    rows = []
    for model in subject.models:
        if model.scores:
            gain = subject.gains.get(model.name)
            difference = f"{number(gain.mean, '+,.1f')} ± {number(gain.standard_error)}" if gain else "–"
            risk = number(100 * model.scores["min_variance_volatility"])
            days, log_score = number(model.scores["days"], ",.0f"), number(model.scores["log_score"])
            rows.append(Row(model.label, [days, log_score, difference, risk]))
    note = "Volatility is of the minimum-variance portfolio, in percent a year."
    if subject.gains:
        note += f" Gain is over the {subject.baselines[0].label}, ± one standard error."
    return Table("Means a day", ["Model", "Days", "Log score", "Gain", "Volatility"], rows, note)


def commonest_parents(store: xr.Dataset) -> Table:
    children = parent_links(store).groupby("parent")["coefficient"].agg(["size", "mean"])
    rows = [
        Row(store["node"].values[node], [f"{count:,}", number(mean, ".2f")])
        for node, count, mean in children.nlargest(SHORT_LIST, "size").itertuples()
    ]
    return Table("The commonest parents", ["Parent", "Children", "Mean coefficient"], rows)
