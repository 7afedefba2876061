// What the kernels that draw states share. Each of their thread blocks has one series and BLOCK draws.

#include "layout.cuh"
#include "philox.cuh"

// Within the batch.
__device__ inline unsigned own_draw(int series) { return blockIdx.x / series * BLOCK + threadIdx.x; }

// Entry `state` of Lz.
__device__ inline float correlate(const float* root, int states, int state, Column<float> normals) {
    float value = 0;
    for (int k = 0; k <= state; ++k) value += root[size_t(state) * states + k] * normals[k];
    return value;
}
