"""The top of the page: a verdict in words, and four figures."""

import xarray as xr

from sgdlm.report.baseline import Gain
from sgdlm.report.blocks import number
from sgdlm.report.subject import Subject

_FEW_DAYS = 60
_CLOSE = 0.02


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
    """Each a figure and what it measures."""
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
    """Of the next row's 95% intervals, for single series and for the market or the total."""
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
