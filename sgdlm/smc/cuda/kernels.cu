// Resampling and particle learning. Every block has BLOCK threads.

#include "philox.cuh"

__device__ inline int thread_number() { return blockIdx.x * BLOCK + threadIdx.x; }

#include "resampling.cuh"
#include "learning.cuh"
