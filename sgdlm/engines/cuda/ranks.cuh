// What the search for order statistics across batches asks: some draws, counts in bins, and the members of brackets.

#include "table.cuh"

// The first of the ascending edges in [low, high) that is above the value; or `high`.
template <typename T>
__device__ long long edge_above(const T* edges, long long low, long long high, T value) {
    while (low < high) {
        const long long middle = (low + high) / 2;
        if (ordinal(value) < ordinal(edges[middle])) high = middle;
        else low = middle + 1;
    }
    return low;
}

// A thread block has a row.
template <typename T>
__device__ void copy_first(const T* table, int count, int start, int first, int wanted, T* draws) {
    const size_t row = blockIdx.x;
    for (int i = threadIdx.x; i < wanted; i += BLOCK)
        draws[(first + row) * wanted + i] = table[(start + row) * table_width(count) + i];
}

// Each draw is counted at the first edge above it.
template <typename T>
__device__ void count_bins(RowRun<T> own, const long long* starts, const T* edges, int* counts) {
    const long long low = starts[own.row], high = starts[own.row + 1];
    if (low == high) return;
    for (int i = threadIdx.x; i < own.length; i += BLOCK) {
        const long long edge = edge_above(edges, low, high, own.draws[i]);
        if (edge < high) atomicAdd(counts + edge, 1);
    }
}

// Counts all members, and stores as many as there is room for.
template <typename T>
__device__ void pick(
    RowRun<T> own, const long long* starts, const T* edges, long long room, long long* found, int* rows, T* values) {
    const long long low = starts[own.row], high = starts[own.row + 1];
    if (low == high) return;
    for (int i = threadIdx.x; i < own.length; i += BLOCK) {
        const T value = own.draws[i];
        if ((edge_above(edges, low, high, value) - low) % 2 == 0) continue;
        const long long place = atomicAdd((unsigned long long*)found, 1ull);
        if (place < room) rows[place] = int(own.row), values[place] = value;
    }
}

extern "C" __global__ void copy_first_f32(const float* table, int count, int start, int first, int wanted, float* draws) {
    copy_first(table, count, start, first, wanted, draws);
}

extern "C" __global__ void copy_first_f64(const double* table, int count, int start, int first, int wanted, double* draws) {
    copy_first(table, count, start, first, wanted, draws);
}

extern "C" __global__ void count_bins_f32(
    const float* table, int count, int start, int first, const long long* starts, const float* edges, int* counts) {
    count_bins({table, count, start, first}, starts, edges, counts);
}

extern "C" __global__ void count_bins_f64(
    const double* table, int count, int start, int first, const long long* starts, const double* edges, int* counts) {
    count_bins({table, count, start, first}, starts, edges, counts);
}

extern "C" __global__ void pick_f32(
    const float* table, int count, int start, int first, const long long* starts, const float* edges, long long room,
    long long* found, int* rows, float* values) {
    pick({table, count, start, first}, starts, edges, room, found, rows, values);
}

extern "C" __global__ void pick_f64(
    const double* table, int count, int start, int first, const long long* starts, const double* edges, long long room,
    long long* found, int* rows, double* values) {
    pick({table, count, start, first}, starts, edges, room, found, rows, values);
}
