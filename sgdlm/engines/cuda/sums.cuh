// Sums over a path's days or series, a draw per thread; and sums over a run's draws.

#include "table.cuh"

// The rows of `sums` are the day's average, each series' sum so far, and the average's.
extern "C" __global__ void add_day(const float* __restrict__ paths, int count, int series, int day, float* __restrict__ sums) {
    const size_t draw = thread_number(), width = table_width(count);
    if (draw >= size_t(count)) return;
    float total = 0;
    for (size_t j = 0; j < size_t(series); ++j) {
        const float value = paths[(size_t(day) * series + j) * width + draw];
        total += value;
        sums[(j + 1) * width + draw] += value;
    }
    const float average = total / series;
    sums[draw] = average;
    sums[(series + 1) * width + draw] += average;
}

// Of the first day.
extern "C" __global__ void sum_series(const float* paths, int count, int series, const float* weights, float* sums) {
    const size_t draw = thread_number(), width = table_width(count);
    if (draw >= size_t(count)) return;
    float total = 0;
    for (int j = 0; j < series; ++j) total += weights[j] * paths[j * width + draw];
    sums[draw] = total;
}

// On `sums` as add_day leaves them.
extern "C" __global__ void count_runaways(
    const float* sums, int count, int series, int day, int horizon, const float* centre, const float* reach, int* counts) {
    const size_t draw = thread_number(), width = table_width(count), today = size_t(day) * (series + 1);
    if (draw >= size_t(count)) return;
    bool overflowed = false, far = false;
    for (int j = 0; j <= series; ++j) {
        const float sum = sums[(j + 1) * width + draw];
        overflowed |= !isfinite(sum);
        far |= fabsf(sum - centre[today + j]) > reach[today + j];
    }
    if (overflowed) atomicAdd(counts + day, 1);
    if (far) atomicAdd(counts + horizon + day, 1);
}

// The order of the additions depends only on a draw's place in its run.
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
