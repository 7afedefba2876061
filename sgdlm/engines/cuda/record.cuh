#include "layout.cuh"

// Finish a step of the forecast paths, which holds the solution: add the factors, if there are any, and
// close the series that do not trade. A thread has one draw of one series. The inputs are those of
// sgdlm/engines/paths.py, and `width` is the number of a series' loadings.
// `paths` is (horizon, series, columns), where the batch's `count` draws begin at column `offset`.
// The draws that only fill the last block were not solved, and become zero.
extern "C" __global__ void record_step(
    int step, int series, int width, int common_rows, const float* loadings, const int* factor_rows,
    const float* taper, const float* drag, const float* is_open, const float* common, int count, int columns,
    int offset, float* paths) {
    const size_t j = blockIdx.x % series, draws = padded_draws(series), today = size_t(step) * series + j;
    const float* factors = common + size_t(common_rows) * step * draws + own_draw(series);
    float* cell = paths + today * columns + offset + own_draw(series);
    float value = 0;
    if (own_draw(series) < unsigned(count) && is_open[today]) {
        value = *cell;
        for (int k = 0; k < width; ++k) value += loadings[j * width + k] * factors[factor_rows[j * width + k] * draws];
        if (width > 0) value = taper[j] * asinhf((value - drag[j]) / taper[j]);
    }
    *cell = value;
}
