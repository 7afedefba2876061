"""Check the CUDA path on a real card, step by step. `make gpu-check` runs this."""
