"""The constants of the factor model. A store keeps its own copy, so these only start new ones."""

from typing import NamedTuple

# An `ess` below this share of the draws has collapsed: fitting to it day after day would shrink C.
COLLAPSED_SHARE = 0.02


class Constants(NamedTuple):
    # The factors: model/factors.py.
    factor_dof: float = 5.0
    factor_gain: float = 0.05  # of a day's surprise on the next day's variance
    market_gain: float = 0.01  # the same for the first factor,
    leverage: float = 0.15  # and what a fall adds to it
    factor_persistence: float = 0.995  # the share of a variance that is kept each day
    market_persistence: float = 0.98
    long_run_gain: float = 0.004  # of the slow average to which variances revert
    storm_ratio: float = 3.0  # A storm counts in that average for at most this many times it.
    largest_surprise: float = 50.0  # a squared error counts for less than this many scales
    correlation_gain: float = 0.02
    correlation_persistence: float = 0.995
    loading_discount: float = 0.995
    # Tails turn exponential from a log-return of this size, or from that many deviations if it is more.
    taper: float = 1.0
    taper_deviations: float = 10.0
    drag: float = 0.5  # of a series' excess variance, which comes off its log-return
    largest_drag: float = 0.1  # over the taper

    # The volatility that remainders share, and each one's own: model/shocks.py.
    common_dof: float = 40.0
    common_gain: float = 0.25  # of a day's surprise on the common level
    common_persistence: float = 0.85
    lasting_gain: float = 0.05  # the share of it that stays
    largest_level: float = 1.0  # as a log
    own_gain: float = 0.1
    own_persistence: float = 0.7

    # Breaks and bad prints: model/breaks.py. Evidence is a log likelihood ratio.
    rise_ratio: float = 4.0  # the changes of scale that are tested
    fall_ratio: float = 16.0
    daily_evidence: float = 4.5  # the most from one day
    rise_evidence: float = 13.0  # the totals that decide
    fall_evidence: float = 20.0
    break_dof: float = 5.0  # of the belief about the variance after one
    largest_doubt: float = 0.05  # of a child's noise: what doubt about a new or broken parent may add
    print_size: float = 5.0  # in scales, of an error that the next day may undo
    print_tolerance: float = 0.35  # the share of it that may be left

    # Priors, as shares of a variance. What the past shows beyond `prior_evidence` standard errors is added.
    level_share: float = 0.001
    lag_share: float = 0.01  # in a factor's mean,
    predictor_share: float = 1.0  # and for any other predictor at its largest
    parent_share: float = 0.001
    prior_evidence: float = 3.0
    loading_days: float = 100.0  # that a first estimate of the loadings is worth, at most
    newcomer_days: float = 10.0  # that a newcomer's likeness to the others is worth
    sector_loading: float = 0.3  # of a sector's first members, since EM would never leave zero
    least_uniqueness: float = 0.1  # No factor may start as a single series in disguise.
    fewest_in_sector: int = 3  # An average of fewer says too little to be a factor.
    least_staying: float = 0.5  # With a smaller share of old members, the factors start afresh.

    # A parent stays while it ranks within this many times the quota, and few go at once.
    tolerated_rank: int = 2
    most_leaving: int = 3
    fade_days: int = 10


# Errors are no log-returns: a fall is no more alarming than a rise, and nothing compounds. Some are of
# hundreds of deviations, which a taper would stretch beyond all measure. And they die away while a count or a
# rate stands still, which is no break.
FOR_LEVELS = Constants(factor_dof=8.0, market_gain=0.05, leverage=0.0, drag=0.0, taper=1e6, fall_evidence=1e9)
