"""What one run of particle learning is asked, and what it answers, on any device.

Values are in units of the prior's observation error, and a particle's level is measured from the latest
observation, so float32 serves at any price.
"""

from typing import NamedTuple

from sgdlm.model.arrays import Floats, Singles
from sgdlm.smc.resampling.kernels import CUTPOINT, SYSTEMATIC

# A particle is a row. The scales are those of the two variances' inverse-gamma posteriors.
LEVEL, NOISE_VARIANCE, STEP_VARIANCE, NOISE_SCALE, STEP_SCALE = range(FIELDS := 5)
# A tally is a row: the sums of the first three fields, those of their squares, and the largest log-weight.
REPORTED = 3
PEAK = 2 * REPORTED
LOG_WEIGHT_LIMIT = 1e30


class Move(NamedTuple):
    """One step. Step 0 draws from the prior, and step t takes in observation t."""

    step: int
    observed: bool
    change: float  # from the observation before
    spread: float  # variance of the starting level, which is integrated out until the first observation
    noise_shape: float  # of the posteriors after this step
    step_shape: float
    # The observation for which the particles are then weighed.
    next_observed: bool
    next_change: float
    next_spread: float

    @property
    def method(self) -> int:
        """The resampling method. With no observation it is systematic, which keeps every particle."""
        return CUTPOINT if self.observed else SYSTEMATIC


class Cycle(NamedTuple):
    origin: Singles  # (1, FIELDS): the ancestor of all
    moves: list[Move]
    particles: int
    seed: int


class Learnt(NamedTuple):
    tallies: Floats  # (moves, PEAK + 1)
    ticks: Floats  # (moves − 1,) in the weights of each observation, of which the largest is one
    particles: Singles  # (particles, FIELDS)
