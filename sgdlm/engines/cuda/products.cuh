// The first day's sums of products, in whole numbers, which add up exactly in any order.

#include "table.cuh"

// Round the clipped draws to whole numbers, with a last column of ones. A thread has one draw of one series.
// `whole` is (draws, series + 1), so that add_products reads adjacent words.
extern "C" __global__ void round_to_grid(
    const float* paths, int count, int series, const double* low, const double* high, const double* scale, int* whole,
    int* failures) {
    const size_t j = blockIdx.x % series, draw = own_draw(series), width = table_width(count);
    if (draw >= size_t(count)) return;
    const double value = (clip<double>(paths[j * width + draw], low[j], high[j]) - (low[j] + high[j]) / 2) * scale[j];
    int* own = whole + draw * (series + 1);
    own[j] = isfinite(value) ? int(rint(value)) : 0;
    if (j == 0) own[series] = 1;
    if (!isfinite(value)) atomicAdd(failures, 1);
}

// A thread has PRODUCT_ROWS rows of one column, over one run.
extern "C" __global__ void add_products(const int* whole, int count, int size, long long* total) {
    const int across = (size + BLOCK - 1) / BLOCK, down = (size + PRODUCT_ROWS - 1) / PRODUCT_ROWS;
    const int column = blockIdx.x % across * BLOCK + threadIdx.x, top = blockIdx.x / across % down * PRODUCT_ROWS;
    const int run = blockIdx.x / across / down;
    if (column >= size) return;
    long long sums[PRODUCT_ROWS] = {};
    for (int i = 0; i < run_length(run, count); ++i) {
        const int* own = whole + (size_t(run) * RUN + i) * size;
        UNROLLED(r, 0, PRODUCT_ROWS) if (top + r < size) sums[r] += (long long)own[top + r] * own[column];
    }
    UNROLLED(r, 0, PRODUCT_ROWS) {
        if (top + r < size)
            atomicAdd((unsigned long long*)(total + size_t(top + r) * size + column), (unsigned long long)sums[r]);
    }
}
