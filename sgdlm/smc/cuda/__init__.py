"""Resampling and particle learning on a CUDA device."""
