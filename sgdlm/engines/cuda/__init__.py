"""The CUDA engine: one draw per thread. Nothing here imports CuPy until a device is asked for."""
