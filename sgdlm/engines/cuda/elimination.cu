// Factor I − Γ in float32 without row exchanges, with a block to a draw.
// It is compiled for each Shape of sgdlm/engines/cuda/shapes.py, which sets SIDE, TILE, RESIDENT and IN_SHARED.
//
// A draw's workspace is one array of cells, in shared memory if it fits and otherwise in global memory:
//
//     a zero, a one | from TAIL_CELL, the dense tail by rows | the head's pivots | the head's U and L

#include "layout.cuh"

constexpr int THREADS = SIDE * SIDE;
// Unused cells after each row of the tail, as Shape.padding.
constexpr int PADDING = IN_SHARED;

#if IN_SHARED
using CellNumber = unsigned short;
#else
using CellNumber = unsigned;
#endif

#include "rounds.cuh"
#include "tail.cuh"

// A product as a fraction and a power of two, so that it cannot overflow.
struct Product {
    float fraction;
    int exponent;

    __device__ void multiply(Product other) {
        int shift;
        fraction = frexpf(fraction * other.fraction, &shift);
        exponent += other.exponent + shift;
    }
};

// The cell of a pivot, counting the head's first.
__device__ inline int pivot_cell(int i, int head, int tail) {
    return TAIL_CELL + (i < head ? tail * (tail + PADDING) + i : (i - head) * (tail + PADDING + 1));
}

// Set the cells to I − Γ. Entry e belongs in cell `homes[e]`, or nowhere if that is zero.
__device__ __forceinline__ void fill_cells(
    float* cells, int size, int head, int tail, int drawn, int weighted, const CellNumber* __restrict__ homes,
    Strided<const float, 4> entries, const float* __restrict__ weights) {
    for (int i = threadIdx.x; i < size / 4; i += THREADS) ((Quad*)cells)[i] = {};
    __syncthreads();
    if (threadIdx.x == 0) cells[ONE_CELL] = 1;
    for (int i = threadIdx.x; i < head + tail; i += THREADS) cells[pivot_cell(i, head, tail)] = 1;

    constexpr int TOGETHER = 8;  // loads in flight, as they come from device memory
    for (int first = threadIdx.x; first < drawn; first += TOGETHER * THREADS) {
        unsigned home[TOGETHER];
        float value[TOGETHER];
        UNROLLED(i, 0, TOGETHER) {
            const int e = first + i * THREADS;
            home[i] = e < drawn ? homes[e] : 0;
            value[i] = e < drawn ? entries[e] : 0;
        }
        UNROLLED(i, 0, TOGETHER) if (home[i]) cells[home[i]] = -value[i];
    }
    for (int e = threadIdx.x; e < weighted; e += THREADS)
        if (homes[drawn + e]) cells[homes[drawn + e]] = -weights[e];
    __syncthreads();
}

// The product of the pivots, or zero if any is too small to trust. Only the first thread's is complete.
__device__ __forceinline__ Product multiply_pivots(const float* cells, int head, int tail) {
    __shared__ Product shares[THREADS];
    Product own = {1, 0};
    // The tail's last row is the constant's, which is no part of the determinant.
    for (int i = threadIdx.x; i < head + tail - 1; i += THREADS) {
        const float pivot = cells[pivot_cell(i, head, tail)];
        own.multiply({fabsf(pivot) >= float(SMALL_PIVOT) && isfinite(pivot) ? pivot : 0, 0});
    }
    shares[threadIdx.x] = own;
    __syncthreads();
    if (threadIdx.x < SIDE) {
        for (int i = 1; i < SIDE; ++i) own.multiply(shares[SIDE * i + threadIdx.x]);
        shares[threadIdx.x] = own;
    }
    __syncthreads();
    if (threadIdx.x == 0)
        for (int i = 1; i < SIDE; ++i) own.multiply(shares[i]);
    return own;
}

// Find each of `count` draws' determinant, and the solution for its first `solved` series, which may be none.
// The arguments up to `answers` are the fields of Rounds in rounds.py. A draw has `drawn` values in `entries`,
// and all draws share the `weighted` values in `weights`. `spare` is (blocks, size), unless IN_SHARED.
// `log_det` and `sign` are (count). A sign of zero leaves the draw to eliminate_with_pivoting.
// Series j of a draw goes to `solution[offset + j * columns + draw]`.
extern "C" __global__ void __launch_bounds__(THREADS, RESIDENT) eliminate(
    int head, int tail, int size, int head_rounds, int rounds, int drawn, int weighted, int solved,
    const CellNumber* __restrict__ homes, const int* __restrict__ starts, const CellNumber* __restrict__ steps,
    const CellNumber* __restrict__ answers, const float* __restrict__ weights, float* spare, int count,
    const float* __restrict__ entries, double* log_det, float* sign, int columns, long long offset, float* solution) {
#if IN_SHARED
    extern __shared__ Quad shared_cells[];
    float* cells = (float*)shared_cells;
#else
    float* cells = spare + size_t(blockIdx.x) * size;
#endif
    for (int draw = blockIdx.x; draw < count; draw += gridDim.x) {
        fill_cells(cells, size, head, tail, drawn, weighted, homes, entries_of(entries, drawn, draw), weights);
        run_rounds(cells, (const Step*)steps, starts, 0, head_rounds);
        factor_tail({cells + TAIL_CELL, tail + PADDING}, tail);
        const Product det = multiply_pivots(cells, head, tail);
        if (threadIdx.x == 0) {
            log_det[draw] = det.exponent * 0.6931471805599453 + logf(fabsf(det.fraction));
            sign[draw] = (det.fraction > 0) - (det.fraction < 0);
        }
        if (solved) substitute_tail({cells + TAIL_CELL, tail + PADDING}, tail);
        run_rounds(cells, (const Step*)steps, starts, head_rounds, rounds);
        for (int j = threadIdx.x; j < solved; j += THREADS) solution[offset + size_t(j) * columns + draw] = -cells[answers[j]];
        __syncthreads();
    }
}
