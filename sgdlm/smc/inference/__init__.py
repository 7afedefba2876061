"""Inference on a model's parameters by particle MCMC."""
