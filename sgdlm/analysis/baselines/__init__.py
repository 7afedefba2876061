"""Simpler models to hold the SGDLM against. Both forecast with a multivariate Student-t."""
