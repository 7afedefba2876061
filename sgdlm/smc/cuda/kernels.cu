// Resampling and particle learning. Every block has BLOCK threads.

#include "layout.cuh"
#include "philox.cuh"
#include "resampling.cuh"
#include "learning.cuh"
