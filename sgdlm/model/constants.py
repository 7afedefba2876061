"""The constants of the factor model. A store keeps its own copy, so these only start new ones."""

from typing import NamedTuple

# An `ess` below this share of the draws has collapsed: fitting to it day after day would shrink C.
COLLAPSED_SHARE = 0.02


class Constants(NamedTuple):
    # The factors: model/factors.py.
    factor_dof: float = 8.0
    factor_gain: float = 0.05  # of a day's surprise on the next day's variance
    market_gain: float = 0.02  # the same for the first factor,
    leverage: float = 0.12  # and what a fall adds to it
    factor_persistence: float = 0.999  # the share of a variance that is kept each day
    market_persistence: float = 0.988
    law_memory: float = 0.9995  # of the likelihoods that choose among such laws for the first factor
    long_run_gain: float = 0.006  # of the slow average to which variances revert
    storm_ratio: float = 2.0  # A storm counts in that average for at most this many times it.
    largest_surprise: float = 50.0  # a squared error counts for less than this many scales
    correlation_gain: float = 0.02
    correlation_persistence: float = 0.995
    loading_discount: float = 0.9955
    market_discount: float = 0.99  # of the loadings on the first factor
    peer_gain: float = (
        0.008  # the pull of a parent's loadings on its child's, for each unit of its coefficient
    )
    # Tails turn exponential from a log-return of this size, or from that many deviations if it is more.
    taper: float = 1.0
    taper_deviations: float = 10.0
    drag: float = 0.5  # of a series' excess variance, which comes off its log-return
    largest_drag: float = 0.1  # over the taper

    # The volatility that remainders share, and each one's own: model/shocks.py.
    common_dof: float = 40.0
    common_gain: float = 0.28  # of a day's surprise on the common level
    common_persistence: float = 0.85
    lasting_gain: float = 0.07  # the share of it that stays
    largest_level: float = 1.0  # as a log
    own_gain: float = 0.13
    own_persistence: float = 0.55
    tail_memory: float = 0.999  # of the likelihoods that choose a follower's tails

    # A series' volatility by the calendar: filter/components/seasonal_volatility.py.
    season_surprise: float = 25.0  # a squared error counts for less than this many scales
    season_memory: float = 0.9995  # of the lags' autocorrelations,
    season_evidence: float = 1.0  # which count beyond so many standard errors
    season_gain: float = 0.7  # and with this share
    least_season: float = 0.8  # multiplier

    # Breaks and bad prints: model/breaks.py. Evidence is a log likelihood ratio.
    rise_ratio: float = 4.0  # the changes of scale that are tested
    fall_ratio: float = 16.0
    market_ratio: float = 3.0  # and for all series at once, either way
    daily_evidence: float = 4.5  # the most from one day
    rise_evidence: float = 13.0  # the totals that decide
    fall_evidence: float = 20.0
    break_dof: float = 5.0  # of the belief about the variance after one
    largest_doubt: float = 0.05  # of a child's noise: what doubt about a new or broken parent may add
    print_size: float = 5.0  # in scales, of an error that the next day may undo
    print_tolerance: float = 0.35  # the share of it that may be left

    # The readings of a jump: model/jumps.py.
    doubt_size: float = 10.0  # in deviations, of an error that leaves doubt
    misprint_chance: float = 0.1  # that a market's first jumps are undone,
    prior_jumps: float = 10.0  # and how many jumps that belief is worth
    regime_chance: float = 0.5  # that a real one begins a wilder regime,
    regime_share: float = 0.12  # whose deviation is this share of it

    # From errors to quoted returns: model/return_map.py.
    review_days: int = 21  # between searches for followers, leads and skew
    follower_share: float = 0.06  # of its variance, that a new follower's leaders may leave,
    release_share: float = 0.12  # and an old one's
    peg_days: int = 42  # on which a new peg is sought, and on three times as many
    lead_evidence: float = 3.0  # in standard errors
    skew_evidence: float = 3.0
    largest_lean: float = 0.6
    thin_share: float = 0.15  # of a series' moves that an unchanged price follows
    longest_halt: int = 63  # unchanged prices, after which a series is taken for pegged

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
# The rest were chosen on monthly and quarterly data.
FOR_LEVELS = Constants(
    market_gain=0.05,
    leverage=0.0,
    drag=0.0,
    taper=1e6,
    fall_evidence=1e9,
    factor_persistence=0.995,
    market_persistence=0.98,
    long_run_gain=0.004,
    storm_ratio=3.0,
    loading_discount=0.995,
    market_discount=0.995,
    peer_gain=0.0,
    common_gain=0.25,
    lasting_gain=0.05,
    own_gain=0.1,
    own_persistence=0.7,
)
