"""Models as a user would write them, and exact answers."""

import numpy as np
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from sgdlm import smc

NILE = nile.load_pandas().data["volume"].to_numpy()
NILE_MODEL = smc.LocalLevel(15099, 1469.1, 1000, 1e5)


def log_normal(error, variance):
    return -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))


def kalman(model, y):
    exact = KalmanSmoother(
        1,
        1,
        design=[[1.0]],
        transition=[[1.0]],
        selection=[[1.0]],
        obs_cov=[[float(model.observation_variance)]],
        state_cov=[[float(model.level_variance)]],
    )
    exact.bind(np.array(y))
    exact.initialize_known(
        np.full(1, model.initial_mean, float), np.full((1, 1), model.initial_variance, float)
    )
    return exact.smooth()


def assert_within_error(runs, exact, errors=5, slack=0.0):
    """The average of independent runs, against its own standard error."""
    runs = np.asarray(runs)
    allowed = errors * runs.std(axis=0, ddof=1) / np.sqrt(len(runs)) + slack
    assert (abs(runs.mean(axis=0) - exact) <= allowed).all()


class Walk(smc.Model):
    """`smc.LocalLevel`, in NumPy."""

    def __init__(self, like):
        self.like = like

    def initial(self, rng, particles):
        return {"level": rng.normal(self.like.initial_mean, self.like.initial_variance**0.5, particles)}

    def transition(self, rng, t, previous):
        return {"level": rng.normal(previous["level"], self.like.level_variance**0.5)}

    def log_observation(self, t, state, y):
        return log_normal(y - state["level"], self.like.observation_variance)

    def log_transition(self, t, previous, state):
        return log_normal(state["level"] - previous["level"], self.like.level_variance)


class Bounded(smc.Model):
    """Observations are uniform from 0 to `top`."""

    def __init__(self, top):
        self.top = top

    def step(self, rng, t, previous, y, particles):
        return np.zeros(particles), np.full(particles, -np.log(self.top) if y < self.top else -np.inf)
