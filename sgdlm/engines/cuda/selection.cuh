// Exact order statistics of rows that lie whole on the device, by radix selection.
//
// Draws are compared by keys that order as unsigned integers. Each pass over a row settles one more byte of
// the key at every wanted rank, from counts of the next byte among the draws that share the settled ones.

#include "table.cuh"

constexpr int DIGITS = 256;

__device__ inline unsigned key_of(float value) { return unsigned(ordinal(value)) ^ 1u << 31; }
__device__ inline unsigned long long key_of(double value) { return (unsigned long long)ordinal(value) ^ 1ull << 63; }

// +∞ gives NaN, as it does in the search across batches.
__device__ inline float value_of(unsigned key) {
    constexpr unsigned SIGN = 1u << 31, INFINITE = 0x7f800000;
    return __int_as_float(key < SIGN ? (SIGN - key) | SIGN : key - SIGN < INFINITE ? key - SIGN : ~SIGN);
}

__device__ inline double value_of(unsigned long long key) {
    constexpr unsigned long long SIGN = 1ull << 63, INFINITE = 0x7ff0000000000000;
    return __longlong_as_double(key < SIGN ? (SIGN - key) | SIGN : key - SIGN < INFINITE ? key - SIGN : ~SIGN);
}

// The first of RANKS_AT_ONCE ascending keys that is not below `key`, or else the last.
template <typename Key>
__device__ int first_reaching(const Key* keys, Key key) {
    int place = 0;
    _Pragma("unroll") for (int reach = RANKS_AT_ONCE / 2; reach > 0; reach /= 2)
        if (keys[place + reach - 1] < key) place += reach;
    return place;
}

// A block has one row and RANKS_AT_ONCE of the `wanted` ascending ranks. `found` is (rows of the view, wanted).
template <typename T>
__device__ void select_ranks(const T* __restrict__ table, int count, int start, int first, int wanted, const int* ranks, T* found) {
    using Key = decltype(key_of(T()));
    __shared__ Key settled[RANKS_AT_ONCE];
    __shared__ int counts[RANKS_AT_ONCE][DIGITS + 1];  // The extra word puts the ranks' threads on different banks.
    const int groups = (wanted + RANKS_AT_ONCE - 1) / RANKS_AT_ONCE;
    const size_t row = blockIdx.x / groups;
    const T* draws = table + (start + row) * table_width(count);
    const bool has_rank = threadIdx.x < RANKS_AT_ONCE;
    const int place = blockIdx.x % groups * RANKS_AT_ONCE + threadIdx.x;
    int rank = ranks[place < wanted ? place : wanted - 1];  // among the draws that share the settled bytes
    Key own = 0;

    for (int shift = 8 * sizeof(Key) - 8; shift >= 0; shift -= 8) {
        if (has_rank) settled[threadIdx.x] = own;
        for (int i = threadIdx.x; i < RANKS_AT_ONCE * DIGITS; i += blockDim.x) counts[i / DIGITS][i % DIGITS] = 0;
        __syncthreads();
        _Pragma("unroll 4") for (int i = threadIdx.x; i < count; i += blockDim.x) {
            const Key key = key_of(draws[i]) >> shift, leading = key / DIGITS;
            const int match = first_reaching(settled, leading);
            if (settled[match] == leading) atomicAdd(&counts[match][key % DIGITS], 1);
        }
        __syncthreads();
        if (has_rank) {
            const int* shared_counts = counts[first_reaching(settled, own)];
            int digit = 0, passed = 0, total = 0;
            _Pragma("unroll 8") for (int next = 1; next < DIGITS; ++next) {
                total += shared_counts[next - 1];
                if (total <= rank) digit = next, passed = total;
            }
            rank -= passed;
            own = own * DIGITS + digit;
        }
        __syncthreads();
    }
    if (has_rank && place < wanted) found[(first + row) * wanted + place] = value_of(own);
}

extern "C" __global__ void __launch_bounds__(SELECTION_THREADS) select_ranks_f32(
    const float* table, int count, int start, int first, int wanted, const int* ranks, float* found) {
    select_ranks(table, count, start, first, wanted, ranks, found);
}

extern "C" __global__ void __launch_bounds__(SELECTION_THREADS) select_ranks_f64(
    const double* table, int count, int start, int first, int wanted, const int* ranks, double* found) {
    select_ranks(table, count, start, first, wanted, ranks, found);
}
