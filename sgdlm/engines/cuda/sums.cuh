// Sums over a path's days or series, and over a run's draws. Paths are (horizon, series, width).

#include "table.cuh"

// A thread that walks through one draw's series has this many loads in flight, or it would mostly wait.
#define OVER_SERIES(j, stop) _Pragma("unroll 16") for (int j = 0; j < stop; ++j)

// Add a day to the sums so far. A thread has one draw of one series, or of their average.
// `sums` is (series + 2, width): the day's average, each series' sum so far, and the average's.
extern "C" __global__ void add_day(const float* __restrict__ paths, int count, int series, int day, float* __restrict__ sums) {
    // The averages take longest, so their blocks come first.
    const size_t width = table_width(count), row = thread_number() / width, draw = thread_number() % width;
    if (draw >= size_t(count)) return;
    const float* today = paths + size_t(day) * series * width + draw;
    if (row > 0) {
        sums[row * width + draw] += today[(row - 1) * width];
        return;
    }
    float total = 0;
    OVER_SERIES(j, series) total += today[j * width];
    const float average = total / series;
    sums[draw] = average;
    sums[(series + 1) * width + draw] += average;
}

// Count the first day's draws below each outcome (series + 1): each series' own, then that of their sum with
// `weights` (series). A block is one warp, with WARP draws of the sum or every draw of one series.
// `counts` starts at zero.
extern "C" __global__ void count_outcomes(
    const float* __restrict__ paths, int count, int series, const float* __restrict__ weights, const float* outcomes,
    int* counts) {
    const size_t width = table_width(count), of_sum = width / WARP;
    const int row = blockIdx.x < of_sum ? series : blockIdx.x - of_sum, outcome = ordinal(outcomes[row]);
    int below = 0;
    if (row < series) {
        OVER_SERIES(i, int(width / WARP)) {
            const int draw = i * WARP + threadIdx.x;
            below += (ordinal(paths[row * width + draw]) < outcome) & (draw < count);
        }
    } else if (thread_number() < size_t(count)) {
        float total = 0;
        OVER_SERIES(j, series) total += weights[j] * paths[j * width + thread_number()];
        below = ordinal(total) < outcome;
    }
    for (int reach = WARP / 2; reach > 0; reach /= 2) below += __shfl_xor_sync(WHOLE_WARP, below, reach);
    if (threadIdx.x == 0) atomicAdd(counts + row, below);
}

// Count the paths that run wild, from `sums` as add_day leaves them. A thread has a draw.
extern "C" __global__ void count_runaways(
    const float* sums, int count, int series, int day, int horizon, const float* centre, const float* reach, int* counts) {
    const size_t draw = thread_number(), width = table_width(count), today = size_t(day) * (series + 1);
    if (draw >= size_t(count)) return;
    bool overflowed = false, far = false;
    OVER_SERIES(j, series + 1) {
        const float sum = sums[(j + 1) * width + draw];
        overflowed |= !isfinite(sum);
        far |= fabsf(sum - centre[today + j]) > reach[today + j];
    }
    if (overflowed) atomicAdd(counts + day, 1);
    if (far) atomicAdd(counts + horizon + day, 1);
}

// A block has one run of one row. The order of the additions depends only on a draw's place in its run.
extern "C" __global__ void sum_clipped(
    const float* table, int count, int start, int first, int rows, const float* lows, const float* highs, double* sums) {
    __shared__ double terms[BLOCK][2];
    const RowRun<float> own(table, count, start, first);
    const float low = lows[own.row], high = highs[own.row];
    double plain = 0, squares = 0;
    for (int i = threadIdx.x; i < own.length; i += BLOCK) {
        const float deviation = clip(own.draws[i], low, high) - 0.5f * (low + high);
        plain += deviation;
        squares += deviation * deviation;
    }
    terms[threadIdx.x][0] = plain;
    terms[threadIdx.x][1] = squares;
    __syncthreads();

    if (threadIdx.x >= 2) return;
    double total = 0;
    for (int i = 0; i < BLOCK; ++i) total += terms[i][threadIdx.x];
    sums[(size_t(own.run) * 2 + threadIdx.x) * rows + own.row] = total;
}
