// The kernels that are compiled for each number of STATES, so that a series' normals can stay in registers.

#include "layout.cuh"
#include "philox.cuh"

// An array stays in registers only if every loop over it is unrolled. Larger ones go to local memory.
#if STATES <= MOST_STATES_IN_REGISTERS
#define OVER_STATES(i, start, stop) UNROLLED(i, start, stop)
#else
#define OVER_STATES(i, start, stop) _Pragma("unroll 1") for (int i = start; i < stop; ++i)
#endif

template <int COUNT>
__device__ __forceinline__ void fill_normals(Site site, float (&normals)[COUNT]) {
    OVER_STATES(quad, 0, (COUNT + 3) / 4) {
        const Quad four = four_normals(site, NORMAL + quad);
        UNROLLED(i, 0, 4) if (4 * quad + i < COUNT) normals[4 * quad + i] = four.values[i];
    }
}

// Entry `state` of Lz, for a lower triangular `root` (STATES, STATES).
template <int COUNT>
__device__ __forceinline__ float correlate(const float* root, int state, const float (&normals)[COUNT]) {
    float value = 0;
    OVER_STATES(k, 0, STATES) if (k <= state) value += root[state * STATES + k] * normals[k];
    return value;
}

#include "proposal.cuh"
#include "walk.cuh"
