// What the summaries share. A table has a column for each of a batch's `count` draws, in whole blocks.

#include "layout.cuh"

__device__ inline size_t table_width(int count) { return size_t(count + BLOCK - 1) / BLOCK * BLOCK; }

__device__ inline int run_count(int count) { return (count + RUN - 1) / RUN; }

// The last run may be short.
__device__ inline int run_length(int run, int count) { return count - run * RUN < RUN ? count - run * RUN : RUN; }

// A thread block's share of the Rows of summaries.py: one run of one row.
template <typename T>
struct RowRun {
    const T* draws;
    int length, run;
    size_t row;  // in the view

    __device__ RowRun(const T* table, int count, int start, int first) {
        const size_t offset = blockIdx.x / run_count(count);
        run = blockIdx.x % run_count(count);
        length = run_length(run, count);
        row = first + offset;
        draws = table + (start + offset) * table_width(count) + run * RUN;
    }
};

// NaN if any argument is, which fmin and fmax would hide.
template <typename T>
__device__ T clip(T value, T low, T high) {
    if (isnan(low) || isnan(high)) return low + high;
    const T raised = value < low ? low : value;
    return raised > high ? high : raised;
}

// Numbers the floats in their order, with NaN last. CuPy has the device take subnormal float32 for zero,
// and a bracket that closes in on draws of exactly zero has subnormal edges, so floats are not compared.
__device__ inline int ordinal(float value) {
    const int bits = __float_as_int(value), size = bits & 0x7fffffff;
    return size > 0x7f800000 ? 0x7fffffff : bits < 0 ? -size : size;
}

__device__ inline long long ordinal(double value) {
    const long long bits = __double_as_longlong(value), size = bits & 0x7fffffffffffffff;
    return size > 0x7ff0000000000000 ? 0x7fffffffffffffff : bits < 0 ? -size : size;
}
