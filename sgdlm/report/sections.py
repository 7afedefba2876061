"""The body of the page, most urgent first. A section with nothing to show is left out."""

import numpy as np

from sgdlm.report import tables
from sgdlm.report.baseline import scored_days
from sgdlm.report.blocks import Section, picture
from sgdlm.report.plots import forecasts as plots
from sgdlm.report.plots.graph import parent_graph, parent_links
from sgdlm.report.plots.style import SIZE
from sgdlm.report.subject import Subject
from sgdlm.values.kinds import kind_of

_CLOSE_UP_MODELS = 3
_LEGEND_LINE = 0.17


def build(subject: Subject) -> list[Section]:
    makers = _tomorrow, fans, _calibration, _log_score, _close_ups, _sampling, parents
    return [section for make in makers if (section := make(subject))]


def _height(legend_entries: int) -> float:
    return SIZE[1] + _LEGEND_LINE * legend_entries * (legend_entries > 1)


def _tomorrow(subject: Subject) -> Section:
    last = subject.lead.store.isel(time=-1).sel(horizon=1)
    issued = np.isfinite(last["forecast_sd"].values).sum()
    if not issued:
        return Section("Tomorrow", f"No forecast was issued at the close of {subject.last_day}.")
    day = np.datetime_as_string(last["target_time"].values, "D") if "target_time" in last else "NaT"
    text = (
        f"Forecasts of {issued:,} series for {'the next trading day' if day == 'NaT' else day}, "
        f"issued at the close of {subject.last_day}."
    )
    return Section("Tomorrow", text, tables.tomorrow(subject.lead.store))


def fans(subject: Subject) -> Section | None:
    if not subject.featured:
        return None
    unit = subject.row_name
    text = (
        f"Each {unit}'s outcome in the 50%, 90% and 99% intervals forecast the {unit} before; red dots fell "
        "outside all three. To the right of the dotted line are the forecasts still open."
    )
    recent = subject.lead.store[["observed", "forecast_quantile"]].sel(series=subject.featured)
    return Section("Fan charts", text, (), [picture(plots.fan_chart, recent, s) for s in subject.featured])


def _calibration(subject: Subject) -> Section | None:
    if subject.lead.scores is None:
        return None
    scores = {model.label: model.scores for model in subject.models if model.scores}
    text = (
        "A calibrated 90% interval holds 90% of outcomes. Above the zero line, intervals are too wide. "
        f"The histogram, of {subject.lead.label}, is flat when forecasts are calibrated."
    )
    pictures = [
        picture(plots.calibration, scores, height=_height(len(scores))),
        picture(plots.pit_histogram, subject.lead.store),
    ]
    return Section("Calibration", text, [tables.coverage(subject)], pictures)


def _log_score(subject: Subject) -> Section | None:
    if subject.lead.scores is None:
        return None
    text = "The log score judges the joint forecast of all series; higher is better."
    if subject.gains:
        text += " Where a line rises, the model beats the baseline."
    if not subject.is_study:
        text += _about_the_rival(subject)
    stores = {model.label: model.store for model in subject.models if model.scores}
    pictures = [
        picture(plots.cumulative_log_score, stores, baseline.store, height=_height(len(stores))).titled(
            f"Cumulative log score, less that of the {baseline.label}"
        )
        for baseline in subject.baselines
        if subject.gains
    ]
    return Section("Log score", text, [tables.joint_scores(subject)], pictures)


def _about_the_rival(subject: Subject) -> str:
    if subject.lead.store.attrs["model"] == "ewma-t":
        return " This store holds the heavy-tailed EWMA, which is what other stores are compared with."
    if not subject.gains:
        return " The baseline, a heavy-tailed EWMA, needs more days, or series that differ more."
    return (
        " The baseline is the study's ewma-t: an exponentially weighted covariance with the tails of the "
        "default SGDLM. It is computed from this store's own observed returns, so it lacks the training "
        f"days. The gain covers the last {scored_days(subject.lead.store.sizes['series'])} days at most."
    )


def _close_ups(subject: Subject) -> Section | None:
    if subject.lead.scores is None or not subject.featured:
        return None
    models = [model for model in subject.models if model.scores][:_CLOSE_UP_MODELS]
    needed = ["observed", "forecast_mean", "forecast_sd"]
    stores = {model.label: model.store[needed].sel(series=subject.featured).load() for model in models}
    pictures = [
        picture(plot, stores, series, height=_height(len(stores) + 1) - 0.3)
        for series in subject.featured
        for plot in (plots.trend, plots.volatility)
    ]
    text = "The paper's Table 2 and Figure 2: coverage, and forecasts beside 60-day moving statistics."
    return Section("Single series", text, [tables.coverage_by_series(models, subject.featured)], pictures)


def _sampling(subject: Subject) -> Section | None:
    store = subject.lead.store
    if "ess" not in store or np.isnan(ess := store["ess"].values).all():
        return None
    text = (
        "The paper's Figure 1. A large effective sample and a small entropy mean a faithful recoupling. "
        f"The median size is {np.nanmedian(ess):,.0f} and the least {np.nanmin(ess):,.0f}."
    )
    return Section("Sampling", text, (), [picture(plots.sample_size, store), picture(plots.entropy, store)])


def parents(subject: Subject) -> Section | None:
    store = subject.lead.store
    if "parent" not in store or parent_links(store).empty:
        return None
    text = (
        "Each series is regressed on its parents' moves of the same row, less what any factors explain. "
        "The strongest links are drawn: blue for a positive coefficient, red for a negative one. "
        "Common parents have larger dots."
    )
    if kind_of(store).acyclic_parents:
        text += " They are chosen among the earlier series, so a common one need not be important."
    graph = picture(parent_graph, store, height=SIZE[0])
    return Section("Parents", text, [tables.commonest_parents(store)], [graph])
