// Portfolios that are bought at the close and held, in float64. Book b has holdings starts[b] to starts[b + 1].
// `days` (books, periods) holds the number of steps of the paths in each of a book's periods.

#include "table.cuh"

// As `position_gains` in samples/request.py.
__device__ inline double gain(double log_return, double weight) {
    return expm1(log_return > LARGEST_LOG_RETURN ? LARGEST_LOG_RETURN : log_return) * weight;
}

// The log-return of a series over the first `days` days of a draw.
__device__ inline double held_return(const float* paths, size_t width, int series, int days, int j, size_t draw) {
    double total = 0;
    for (int day = 0; day < days; ++day) total += paths[(size_t(day) * series + j) * width + draw];
    return total;
}

// Find the books' `returns` (books × periods, width). A block has WARP draws of one row, and each of its
// warps takes its turn of the holdings.
extern "C" __global__ void add_gains(
    const float* __restrict__ paths, int count, int series, int periods, const int* days, const int* starts,
    const int* held, const double* weights, double* __restrict__ returns) {
    constexpr int WARPS = BLOCK / WARP;
    __shared__ double shares[WARPS][WARP];
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
    const size_t width = table_width(count), cell = size_t(blockIdx.x) * WARP + lane, draw = cell % width;
    const int row = cell / width, book = row / periods;
    double total = 0;
    for (int holding = starts[book] + warp; holding < starts[book + 1]; holding += WARPS)
        total += gain(held_return(paths, width, series, days[row], held[holding], draw), weights[holding]);
    shares[warp][lane] = total;
    __syncthreads();

    if (warp > 0) return;
    for (int other = 1; other < WARPS; ++other) total += shares[other][lane];
    returns[cell] = total;
}

// A thread block has one run, period and column of `Batch.window_sums`. It lays out the run's draws, and then
// a thread adds up one sum of one window, in order.
extern "C" __global__ void sum_windows(
    const float* paths, int count, int series, int periods, const int* days, const int* starts, const int* held,
    const double* weights, const double* returns, int first_run, int columns, int window_count, const int* owners,
    const double* bounds, const double* windows, double* sums) {
    __shared__ double clipped[RUN], terms[RUN];
    const int column = blockIdx.x % columns, period = blockIdx.x / columns % periods;
    const int run = first_run + blockIdx.x / columns / periods, length = run_length(run, count);
    const int book = owners[column], holding = column - 2 * book, beyond = holding - starts[book + 1];
    const size_t width = table_width(count), row = size_t(book) * periods + period;

    for (int i = threadIdx.x; i < length; i += BLOCK) {
        const size_t draw = size_t(run) * RUN + i;
        const double raw = returns[row * width + draw], total = clip(raw, bounds[2 * row], bounds[2 * row + 1]);
        double term = 1;
        if (beyond < 0) {
            term = gain(held_return(paths, width, series, days[row], held[holding], draw), weights[holding]);
            if (total != raw) term *= total / raw;
        }
        clipped[i] = total;
        terms[i] = term;
    }
    __syncthreads();

    for (int cell = threadIdx.x; cell < 2 * window_count; cell += BLOCK) {
        const double* window = windows + 3 * (row * window_count + cell / 2);
        const double low = window[0], high = window[1], centre = window[2];
        double sum = 0;
        for (int i = 0; i < length; ++i) {
            // Draws outside are multiplied by zero rather than skipped, so that a NaN shows.
            const double inside = low <= clipped[i] && clipped[i] <= high, distance = clipped[i] - centre;
            sum += (cell % 2 ? inside * distance : inside) * (beyond == 0 ? distance : terms[i]);
        }
        sums[(size_t(blockIdx.x / columns) * 2 * window_count + cell) * columns + column] = sum;
    }
}

// Cut each run's `sums` (runs, cells) into multiples of the `units`, and add them to `parts` (EXACT_PARTS, cells),
// as exact_parts in samples/exact.py. Nothing is rounded. A thread has a cell.
extern "C" __global__ void add_exact_parts(
    const double* __restrict__ sums, int runs, long long cells, const double* __restrict__ units, double* __restrict__ parts) {
    const size_t cell = thread_number();
    if (cell >= size_t(cells)) return;
    double totals[EXACT_PARTS] = {};
    for (int run = 0; run < runs; ++run) {
        double rest = sums[run * cells + cell];
        UNROLLED(i, 0, EXACT_PARTS) {
            const double part = trunc(rest / units[i]) * units[i];
            totals[i] += part;
            rest -= part;
        }
    }
    UNROLLED(i, 0, EXACT_PARTS) parts[i * cells + cell] += totals[i];
}
