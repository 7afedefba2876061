// The careful path for the rare draw with a small pivot: float64, with row exchanges.
//
// A thread block takes its share of the doubtful draws one at a time, and shares out the columns of one dense matrix.

#include "plan.cuh"

// The planned pivot causes least fill, so it stays unless another is this many times larger.
constexpr double EXCHANGE_RATIO = 100;

struct Dense {
    double* cells;  // one row more than the matrix, for the solution
    unsigned size;

    __device__ double* operator[](size_t row) const { return cells + row * size; }
};

__device__ inline void fill_dense(const Plan& plan, Entries entries, Dense matrix) {
    for (unsigned i = threadIdx.x; i < plan.size; i += BLOCK) {
        for (unsigned j = 0; j < plan.size; ++j) matrix[i][j] = i == j;
        for (unsigned e = plan.entry_start[i]; e < plan.entry_start[i + 1]; ++e)
            matrix[i][plan.entry_column[e]] = -entries.at(plan, e);
    }
}

// Choose the row for step k and exchange column k only; the other columns are for their own threads.
__device__ inline unsigned choose_pivot(Dense matrix, unsigned k) {
    unsigned best = k;
    for (unsigned i = k + 1; i < matrix.size; ++i)
        if (fabs(matrix[i][k]) > fabs(matrix[best][k])) best = i;
    if (!(fabs(matrix[best][k]) > EXCHANGE_RATIO * fabs(matrix[k][k]))) best = k;
    const double pivot = matrix[best][k];
    matrix[best][k] = matrix[k][k];
    // Singular only by float32 rounding of the entries: use that rounding's size.
    matrix[k][k] = pivot == 0 ? 0x1p-25 : pivot;
    return best;
}

// Row k ends scaled to a unit diagonal.
__device__ inline void clear_below(Dense matrix, unsigned k, unsigned chosen) {
    for (unsigned j = k + 1 + threadIdx.x; j < matrix.size; j += BLOCK) {
        const double above = matrix[chosen][j] / matrix[k][k];
        matrix[chosen][j] = matrix[k][j];
        matrix[k][j] = above;
        for (unsigned i = k + 1; i < matrix.size; ++i)
            if (matrix[i][k] != 0) matrix[i][j] -= matrix[i][k] * above;
    }
}

__device__ inline void substitute_dense(Dense matrix, Column<float> solution) {
    double* known = matrix[matrix.size];
    for (unsigned i = matrix.size; i-- > 0;) {
        double value = i == matrix.size - 1;
        for (unsigned j = i + 1; j < matrix.size; ++j) value -= matrix[i][j] * known[j];
        known[i] = value;
        solution[i] = float(value);
    }
}

extern "C" __global__ void eliminate_with_pivoting(
    const unsigned* packed, const float* weights, const float* drawn, int solve, double* dense, int doubts,
    const int* doubtful, double* log_det, float* sign, float* solution) {
    __shared__ unsigned chosen;
    const Plan plan = unpack_plan(packed);
    const Dense matrix = {dense + size_t(blockIdx.x) * (plan.size + 1) * plan.size, plan.size};
    for (int doubt = blockIdx.x; doubt < doubts; doubt += gridDim.x) {
        const size_t draw = doubtful[doubt];
        fill_dense(plan, {column_at(drawn, plan.drawn, draw), weights}, matrix);
        if (threadIdx.x == 0) log_det[draw] = 0, sign[draw] = 1;
        __syncthreads();
        for (unsigned k = 0; k + 1 < plan.size; ++k) {
            if (threadIdx.x == 0) {
                chosen = choose_pivot(matrix, k);
                log_det[draw] += log(fabs(matrix[k][k]));
                if ((chosen != k) != (matrix[k][k] < 0)) sign[draw] = -sign[draw];
            }
            __syncthreads();
            clear_below(matrix, k, chosen);
            __syncthreads();
        }
        if (solve && threadIdx.x == 0) substitute_dense(matrix, column_at(solution, plan.size, draw));
        __syncthreads();
    }
}
