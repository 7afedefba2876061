"""Parallel resampling: the entry point, its kernels, and their spread over threads."""
