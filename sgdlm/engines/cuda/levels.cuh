// From paths of errors to paths of values, as LevelPaths in model/levels/paths.py.

#include "layout.cuh"

// `errors` are (horizon, series, draws) and `paths` (horizon, rows, draws), with the sums after the series.
extern "C" __global__ void restore_levels(
    int horizon, int series, int rows, const float* mean, const float* root, const float* power, const float* errors,
    float* paths) {
    const size_t j = blockIdx.x % series, draws = padded_draws(series), draw = own_draw(series);
    for (size_t step = 0; step < size_t(horizon); ++step) {
        float value = 0;
        for (size_t i = 0; i <= step; ++i) {
            value += root[(step * horizon + i) * series + j] * errors[(i * series + j) * draws + draw];
        }
        value += mean[step * series + j];
        // Written so that NaN stays NaN.
        if (power[j] == 0) value = expf(value > 80 ? 80 : value);
        else if (power[j] != 1) value = value < 0 ? 0 : value * value;
        paths[(step * rows + j) * draws + draw] = value;
    }
}

extern "C" __global__ void sum_levels(int horizon, int series, int rows, const float* weights, float* paths) {
    const int sums = rows - series;
    const size_t k = blockIdx.x % sums, draws = padded_draws(sums), draw = own_draw(sums);
    for (size_t step = 0; step < size_t(horizon); ++step) {
        float total = 0;
        for (int j = 0; j < series; ++j) {
            if (weights[k * series + j] != 0) total += weights[k * series + j] * paths[(step * rows + j) * draws + draw];
        }
        paths[(step * rows + series + k) * draws + draw] = total;
    }
}
