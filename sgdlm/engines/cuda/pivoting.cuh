// The careful path for the rare draw with a small pivot: float64, with row exchanges.
//
// A block factors one dense matrix at a time, in the plan's order. Most of it stays zero, so each step lists
// the rows and columns that its pivot touches, and the threads share out their crossings.

#include "layout.cuh"

// The planned pivot causes least fill, so it stays unless another is this many times larger.
constexpr double EXCHANGE_RATIO = 100;

struct Dense {
    double* cells;
    int size;
    int *rows, *columns;  // that the present pivot touches, in any order

    __device__ double* operator[](size_t row) const { return cells + row * size; }

    // A matrix is singular only by the float32 rounding of its entries, so use that rounding's size.
    __device__ double pivot(int k) const { return (*this)[k][k] == 0 ? 0x1p-25 : (*this)[k][k]; }
};

struct Touched {
    int rows, columns, far_larger;
};

// Exchange row k with the one that has the largest entry in column k.
__device__ inline void exchange_rows(Dense matrix, int k, int listed) {
    int best = k;
    for (int n = 0; n < listed; ++n) {
        const int i = matrix.rows[n];
        const double size = fabs(matrix[i][k]), largest = fabs(matrix[best][k]);
        if (size > largest || (size == largest && i < best)) best = i;
    }
    __syncthreads();
    for (int j = k + threadIdx.x; j < matrix.size; j += BLOCK) {
        const double held = matrix[k][j];
        matrix[k][j] = matrix[best][j];
        matrix[best][j] = held;
    }
    __syncthreads();
}

// Leave U in the upper triangle. Only the first thread's `log_det` and `sign` are set.
__device__ inline void factor_dense(Dense matrix, double& log_det, float& sign) {
    __shared__ Touched by_turns[2];  // One is cleared while the other is in use.
    if (threadIdx.x == 0) by_turns[0] = {};
    __syncthreads();
    for (int k = 0; k + 1 < matrix.size; ++k) {
        Touched& touched = by_turns[k % 2];
        if (threadIdx.x == 0) by_turns[1 - k % 2] = {};
        for (int i = k + 1 + threadIdx.x; i < matrix.size; i += BLOCK) {
            if (matrix[i][k] != 0) matrix.rows[atomicAdd(&touched.rows, 1)] = i;
            if (fabs(matrix[i][k]) > EXCHANGE_RATIO * fabs(matrix[k][k])) atomicAdd(&touched.far_larger, 1);
        }
        __syncthreads();
        if (touched.far_larger) exchange_rows(matrix, k, touched.rows);
        for (int j = k + 1 + threadIdx.x; j < matrix.size; j += BLOCK)
            if (matrix[k][j] != 0) matrix.columns[atomicAdd(&touched.columns, 1)] = j;
        __syncthreads();
        const double pivot = matrix.pivot(k);
        const unsigned across = touched.columns, crossings = touched.rows * across;
        for (unsigned n = threadIdx.x; n < crossings; n += BLOCK) {
            const int i = matrix.rows[n / across], j = matrix.columns[n % across];
            matrix[i][j] -= matrix[i][k] / pivot * matrix[k][j];
        }
        if (threadIdx.x == 0) {
            log_det += log(fabs(pivot));
            if ((touched.far_larger > 0) != (pivot < 0)) sign = -sign;
        }
        __syncthreads();
    }
}

// Afterwards the last column, divided by the pivots, is minus the solution.
__device__ inline void substitute_dense(Dense matrix) {
    const int last = matrix.size - 1;
    for (int k = last - 1; k > 0; --k) {
        const double known = matrix[k][last] / matrix.pivot(k);
        for (int i = threadIdx.x; i < k; i += BLOCK) matrix[i][last] -= matrix[i][k] * known;
        __syncthreads();
    }
}

// Do again each of the `count` draws that eliminate left with a `sign` of zero. A block looks through BLOCK
// draws at a time, so the launch costs next to nothing when there is none.
// Entry `sources[e]` of a draw belongs in cell `places[e]` of the flattened matrix, for `filled` values of e.
// The first `drawn` sources are in `entries`, and the rest in `weights`. Series j has row `positions[j]`.
// `dense` is (blocks, size, size) and `lists` (blocks, 2, size). The results are as those of eliminate.
extern "C" __global__ void eliminate_with_pivoting(
    int size, int filled, int drawn, int solved, const long long* places, const int* sources, const float* weights,
    const int* positions, double* dense, int* lists, int count, const float* entries, double* log_det, float* sign,
    int columns, long long offset, float* solution) {
    __shared__ bool doubtful[BLOCK];
    __shared__ int doubts;
    const size_t area = size_t(size) * size;
    int* own_lists = lists + size_t(blockIdx.x) * 2 * size;
    const Dense matrix = {dense + blockIdx.x * area, size, own_lists, own_lists + size};
    for (int first = blockIdx.x * BLOCK; first < count; first += gridDim.x * BLOCK) {
        if (threadIdx.x == 0) doubts = 0;
        __syncthreads();
        doubtful[threadIdx.x] = first + int(threadIdx.x) < count && sign[first + threadIdx.x] == 0;
        if (doubtful[threadIdx.x]) atomicAdd(&doubts, 1);
        __syncthreads();
        for (int draw = first; doubts > 0 && draw < first + BLOCK; ++draw) {
            if (!doubtful[draw - first]) continue;
            for (size_t cell = threadIdx.x; cell < area; cell += BLOCK) matrix.cells[cell] = 0;
            __syncthreads();
            const auto own = entries_of(entries, drawn, draw);
            for (int i = threadIdx.x; i < size; i += BLOCK) matrix[i][i] = 1;
            for (int e = threadIdx.x; e < filled; e += BLOCK)
                matrix.cells[places[e]] = -(sources[e] < drawn ? own[sources[e]] : weights[sources[e] - drawn]);

            double own_log_det = 0;
            float own_sign = 1;
            factor_dense(matrix, own_log_det, own_sign);
            if (threadIdx.x == 0) log_det[draw] = own_log_det, sign[draw] = own_sign;
            if (solved) substitute_dense(matrix);
            for (int j = threadIdx.x; j < solved; j += BLOCK)
                solution[offset + size_t(j) * columns + draw] = float(-matrix[positions[j]][size - 1] / matrix.pivot(positions[j]));
            __syncthreads();
        }
        __syncthreads();
    }
}
