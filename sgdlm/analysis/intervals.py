"""Where the centred intervals end among a store's quantiles."""

from sgdlm.io.schema import LEVELS, PROBABILITIES

# For each of LEVELS, a place in PROBABILITIES.
LOWER_ENDS, UPPER_ENDS = (
    [PROBABILITIES.index(round(0.5 + side * level / 2, 6)) for level in LEVELS] for side in (-1, 1)
)
