"""The CUDA engine. Nothing here imports CuPy until a device is asked for."""
