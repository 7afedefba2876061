// How a batch of draws lies in memory.
//
// Where a thread has a draw, arrays are (thread block, value, BLOCK draws), so a warp touches adjacent words.
// The entries of Γ are written by such threads, but read by a block that has one draw. They are
// (draws / 4, entry, 4 draws), which lets both sides use half or a quarter of each memory sector at a time.

#define UNROLLED(i, start, stop) _Pragma("unroll") for (int i = start; i < stop; ++i)

constexpr unsigned WHOLE_WARP = 0xffffffff;

// Four floats that are loaded or stored by one instruction.
struct alignas(16) Quad {
    float values[4];
};

// One draw's values, which are STRIDE apart.
template <typename T, int STRIDE>
struct Strided {
    T* first;

    __device__ T& operator[](size_t index) const { return first[index * STRIDE]; }
};

// This thread's values, where each thread of the grid has `length` of them.
template <typename T>
__device__ Strided<T, BLOCK> column_of(T* array, size_t length) {
    return {array + blockIdx.x * length * BLOCK + threadIdx.x};
}

// A draw's entries, of which each has `length`.
template <typename T>
__device__ Strided<T, 4> entries_of(T* array, size_t length, size_t draw) {
    return {array + draw / 4 * length * 4 + draw % 4};
}

__device__ inline size_t thread_number() { return size_t(blockIdx.x) * blockDim.x + threadIdx.x; }

// Where a thread block has BLOCK draws of one of `rows` rows: the thread's draw, and the batch's padded count.
__device__ inline unsigned own_draw(int rows) { return blockIdx.x / rows * BLOCK + threadIdx.x; }
__device__ inline size_t padded_draws(int rows) { return size_t(gridDim.x / rows) * BLOCK; }
