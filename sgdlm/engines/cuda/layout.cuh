// Arrays are (group, value, BLOCK draws), so the threads of a warp always touch adjacent words.

// One draw's values.
template <typename T>
struct Column {
    T* first;

    __device__ T& operator[](size_t index) const { return first[index * BLOCK]; }
    __device__ Column from(size_t index) const { return {first + index * BLOCK}; }
};

// The column of draw `lane` in this thread block's group, where each group has `length` values.
template <typename T>
__device__ Column<T> column_of(T* array, size_t length, unsigned lane = threadIdx.x) {
    return {array + blockIdx.x * length * BLOCK + lane};
}

__device__ inline size_t thread_number() { return size_t(blockIdx.x) * blockDim.x + threadIdx.x; }
