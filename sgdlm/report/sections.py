"""The page of a store of returns: a verdict in words, four figures, and then the sections."""

import numpy as np
import xarray as xr

from sgdlm.report import tables
from sgdlm.report.baseline import Gain, scored_days
from sgdlm.report.blocks import Section, number, picture
from sgdlm.report.plots import forecasts as plots
from sgdlm.report.plots.graph import parent_graph, parent_links
from sgdlm.report.plots.style import SIZE
from sgdlm.report.subject import Subject
from sgdlm.values.kinds import kind_of

_FEW_DAYS = 60
_CLOSE = 0.02
_CLOSE_UP_MODELS = 3
_LEGEND_LINE = 0.17


def verdict(subject: Subject) -> list[str]:
    scores = subject.lead.scores
    if scores is None:
        return ["No forecast has met its outcome yet, so there is nothing to score."]
    if scores["days"] < _FEW_DAYS:
        return [f"Days scored so far: {scores['days'].item()}. A verdict needs {_FEW_DAYS}."]
    series, market = coverages(scores)
    sentences = [
        f"The 95% intervals are {width(series)} for single series, and {width(market)} for the "
        "equal-weighted portfolio."
    ]
    if gain := subject.gains.get(subject.lead.name):
        sentences.append(f"The joint forecasts score {_standing(gain)} the {subject.baselines[0].label}.")
    return sentences


def headlines(subject: Subject) -> list[tuple[str, str]]:
    """List the figures at the top of the page, each with what it measures."""
    scores = subject.lead.scores
    if scores is None:
        return []
    series, market = coverages(scores)
    log_score = number(scores["log_score"]), "mean log score a day"
    if gain := subject.gains.get(subject.lead.name):
        meaning = f"log score a day against the {subject.baselines[0].label}, over {gain.days:,} days"
        log_score = number(gain.mean, "+,.1f"), f"{meaning} (standard error {number(gain.standard_error)})"
    return [
        (number(series, ".1%"), "of outcomes inside their 95% interval"),
        (number(market, ".1%"), "of days with the equal-weighted portfolio inside its 95% interval"),
        log_score,
        (
            number(scores["min_variance_volatility"], ".1%"),
            "volatility a year of the minimum-variance portfolio",
        ),
    ]


def coverages(scores: xr.Dataset) -> tuple[float, float]:
    """Return the coverage of the next row's 95% intervals, for single series and for the market or total."""
    chosen = scores.sel(horizon=1, level=0.95)
    return chosen["coverage"].item(), chosen["market_coverage"].item()


def width(coverage: float) -> str:
    if abs(coverage - 0.95) <= _CLOSE:
        return "about right"
    return "too wide" if coverage > 0.95 else "too narrow" if coverage < 0.95 else "not scored"


def _standing(gain: Gain) -> str:
    if abs(gain.mean) > 2 * gain.standard_error:
        return "better than" if gain.mean > 0 else "worse than"
    return "not clearly better or worse than"


def build(subject: Subject) -> list[Section]:
    """Make the sections, most urgent first. One with nothing to show is left out."""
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
        picture(plots.cumulative_log_score, stores, baseline.store, height=_height(len(stores)))._replace(
            title=f"Cumulative log score, less that of the {baseline.label}"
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
