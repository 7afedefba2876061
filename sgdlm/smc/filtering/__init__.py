"""The particle filter and smoother, and the models that they run."""
