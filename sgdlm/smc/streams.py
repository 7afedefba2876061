"""The purposes of the particle methods' random streams, in one place so that no two share a number."""

import numpy as np

# For `generator`. A kernel's site takes them shifted by 24 bits.
NOISE, REGIME, START, RESAMPLING, PROPOSAL, SMOOTHING, CHAIN, JITTER, SIMULATION = range(16, 25)
# Shifted already: `resample`'s ancestors, and particle learning's ancestors and moves.
ANCESTORS, CHOOSING, MOVING = (purpose << 24 for purpose in range(32, 35))


def generator(seed: int, purpose: int, index: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.Philox(key=int(seed), counter=[0, 0, purpose, index]))
