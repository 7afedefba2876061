"""Particle methods, for what a conjugate DLM cannot express."""

from sgdlm.smc.calibration import Calibration
from sgdlm.smc.filtering import Filter, particle_filter
from sgdlm.smc.inference import likelihood_scan, pimh, pmmh
from sgdlm.smc.learning import particle_learning
from sgdlm.smc.model import Model
from sgdlm.smc.models import LocalLevel, Regime, RegimeVolatility, StochasticVolatility
from sgdlm.smc.priors import Prior
from sgdlm.smc.resampling import resample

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
    "pmmh",
    "resample",
]
