// Portfolios that are bought at the close and held, in float64. Book b has holdings starts[b] to starts[b + 1].

#include "table.cuh"

// As `position_gains` in samples/request.py.
__device__ inline double gain(double log_return, double weight) {
    return expm1(log_return > LARGEST_LOG_RETURN ? LARGEST_LOG_RETURN : log_return) * weight;
}

// A thread has a draw of a book. The returns start at zero.
extern "C" __global__ void add_gains(
    const float* __restrict__ paths, int count, int series, int periods, const int* days, const int* starts,
    const int* held, const double* weights, double* __restrict__ returns) {
    const size_t width = table_width(count), book = thread_number() / width, draw = thread_number() % width;
    if (draw >= size_t(count)) return;
    for (int holding = starts[book]; holding < starts[book + 1]; ++holding) {
        double so_far = 0;
        for (int period = 0, day = 0; period < periods; ++period) {
            for (; day < days[period]; ++day) so_far += paths[(size_t(day) * series + held[holding]) * width + draw];
            returns[(book * periods + period) * width + draw] += gain(so_far, weights[holding]);
        }
    }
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
            double so_far = 0;
            for (int day = 0; day < days[period]; ++day) so_far += paths[(size_t(day) * series + held[holding]) * width + draw];
            term = gain(so_far, weights[holding]);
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
