"""The intervals, quantiles and holding periods that every forecast is summarised by."""

LEVELS = (0.99, 0.95, 0.9, 0.8, 0.5, 0.2, 0.1)
# Rounded, so that `.sel(probability=0.025)` finds its label.
PROBABILITIES = tuple(
    sorted({0.01, 0.5, 0.99} | {round(0.5 + side * level / 2, 6) for level in LEVELS for side in (-1, 1)})
)
TAIL_PROBABILITIES = (0.01, 0.025, 0.05)
HOLDING_PERIODS = (5, 10, 20)

# For each of LEVELS, a place in PROBABILITIES.
LOWER_ENDS, UPPER_ENDS = (
    [PROBABILITIES.index(round(0.5 + side * level / 2, 6)) for level in LEVELS] for side in (-1, 1)
)
