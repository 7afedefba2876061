// The first day's sums of products, in whole numbers, which add up exactly in any order.

#include "table.cuh"

// A thread has a draw. `whole` is (draws, series + 1), so that add_products reads adjacent words.
extern "C" __global__ void round_to_grid(
    const float* paths, int count, int series, const double* low, const double* high, const double* scale, int* whole,
    int* failures) {
    const size_t draw = thread_number(), width = table_width(count);
    if (draw >= size_t(count)) return;
    int* own = whole + draw * (series + 1);
    bool failed = false;
    for (int j = 0; j < series; ++j) {
        const double value = (clip<double>(paths[j * width + draw], low[j], high[j]) - (low[j] + high[j]) / 2) * scale[j];
        failed |= !isfinite(value);
        own[j] = failed ? 0 : int(rint(value));
    }
    own[series] = 1;
    if (failed) atomicAdd(failures, 1);
}

// A thread has PANEL rows of one column, over one run.
extern "C" __global__ void add_products(const int* whole, int count, int size, long long* total) {
    const int across = (size + BLOCK - 1) / BLOCK, down = (size + PANEL - 1) / PANEL;
    const int column = blockIdx.x % across * BLOCK + threadIdx.x, top = blockIdx.x / across % down * PANEL;
    const int run = blockIdx.x / across / down;
    if (column >= size) return;
    long long sums[PANEL] = {};
    for (int i = 0; i < run_length(run, count); ++i) {
        const int* own = whole + (size_t(run) * RUN + i) * size;
        UNROLLED(r, 0, PANEL) if (top + r < size) sums[r] += (long long)own[top + r] * own[column];
    }
    UNROLLED(r, 0, PANEL) {
        if (top + r < size)
            atomicAdd((unsigned long long*)(total + size_t(top + r) * size + column), (unsigned long long)sums[r]);
    }
}
