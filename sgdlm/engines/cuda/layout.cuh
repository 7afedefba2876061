// Arrays are (group, value, BLOCK draws), so the threads of a warp always touch adjacent words.

#define UNROLLED(i, start, stop) _Pragma("unroll") for (int i = start; i < stop; ++i)

// One draw's values.
template <typename T>
struct Column {
    T* first;

    __device__ T& operator[](size_t index) const { return first[index * BLOCK]; }
    __device__ Column from(size_t index) const { return {first + index * BLOCK}; }
};

// This thread's column in its thread block's group, where each group has `length` values.
template <typename T>
__device__ Column<T> column_of(T* array, size_t length) {
    return {array + blockIdx.x * length * BLOCK + threadIdx.x};
}

// Any draw's column, where a group is a block of draws.
template <typename T>
__device__ Column<T> column_at(T* array, size_t length, size_t draw) {
    return {array + draw / BLOCK * length * BLOCK + draw % BLOCK};
}

__device__ inline size_t thread_number() { return size_t(blockIdx.x) * blockDim.x + threadIdx.x; }
