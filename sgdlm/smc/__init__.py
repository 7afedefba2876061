"""Particle methods, for what a conjugate DLM cannot express."""

from sgdlm.smc.filtering.calibration import Calibration
from sgdlm.smc.filtering.filter import Filter, particle_filter
from sgdlm.smc.filtering.model import Model
from sgdlm.smc.filtering.models import LocalLevel, Regime, RegimeVolatility, StochasticVolatility
from sgdlm.smc.filtering.simulation import simulate
from sgdlm.smc.inference.plots import plot_posterior, plot_trace
from sgdlm.smc.inference.priors import Prior
from sgdlm.smc.inference.refit import refit
from sgdlm.smc.inference.samplers import likelihood_scan, pimh, pmmh
from sgdlm.smc.learning.local_level import particle_learning
from sgdlm.smc.resampling.resample import resample

__all__ = [
    "Calibration",
    "Filter",
    "LocalLevel",
    "Model",
    "Prior",
    "Regime",
    "RegimeVolatility",
    "StochasticVolatility",
    "likelihood_scan",
    "particle_filter",
    "particle_learning",
    "pimh",
    "plot_posterior",
    "plot_trace",
    "pmmh",
    "refit",
    "resample",
    "simulate",
]
