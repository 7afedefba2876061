"""Particle learning of a state and its variances together."""
