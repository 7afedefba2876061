// One step of the forecast paths: before and after the solve. The model is PathModel in engines/paths.py.

#include "drawing.cuh"
#include "plan.cuh"

// Paths are (horizon, series, draws in the batch).
__device__ inline size_t path_index(int step, int series) {
    return (size_t(step) * series + blockIdx.x % series) * (gridDim.x / series) * BLOCK + own_draw(series);
}

// The log of a beta variate over its mean, from two gammas of mean one.
__device__ inline float log_beta_shock(Site site, double beta, double shape) {
    if (beta == 1) return 0;
    const float kept = log_gamma(site, KEPT, shape);
    const float lost = log_gamma(site, LOST, (1 - beta) / beta * shape);
    return -logf(float(beta) + float(1 - beta) * expf(fminf(lost - kept, 80.0f)));
}

__device__ inline void apply_transition(const float* matrix, int states, Column<float> state, Column<float> spare) {
    for (int a = 0; a < states; ++a) {
        float value = 0;
        for (int b = 0; b < states; ++b) value += matrix[size_t(a) * states + b] * state[b];
        spare[a] = value;
    }
    for (int a = 0; a < states; ++a) state[a] = spare[a];
}

// A series' walker is its log precision, its states less their means, then room for the step's normals.
extern "C" __global__ void draw_step(
    int step, unsigned seed, unsigned moment, unsigned purpose, unsigned first, int series, int states,
    int predictors, int lags, int has_transition, const float* mean, const float* roots,
    const float* transition, const float* known, const float* noise_sd, const double* shape,
    const double* tail_shape, const double* beta, const float* common, const float* paths,
    float* walkers, float* drawn) {
    const size_t j = blockIdx.x % series, area = size_t(states) * states;
    const Site site = {seed, moment, first + own_draw(series), unsigned(j), purpose + step};
    const Column<float> walker = column_of(walkers, 2 * states + 2), state = walker.from(1);
    const Column<float> normals = state.from(states), entries = column_of(drawn, states - predictors + 1);

    if (step == 0) {
        walker[0] = tail_shape[j] > 0 ? 0 : log_gamma(site, PRECISION, shape[j]);
        for (int k = 0; k < states; ++k) state[k] = 0;
    } else {
        walker[0] += log_beta_shock(site, beta[j], shape[size_t(step) * series + j]);
        if (has_transition) apply_transition(transition + j * area, states, state, normals);
    }
    fill_normals(site, states + 1, normals);

    const float* root = roots + (step == 0 ? j : series + j) * area;
    const float spread = expf(-walker[0] / 2);
    const size_t draws = size_t(gridDim.x / series) * BLOCK;
    const float* factors = common + 2 * step * draws + own_draw(series);
    float today = factors[0];
    if (tail_shape[j] > 0) today *= expf(-log_gamma(site, PRECISION, tail_shape[j]) / 2);
    float shock = normals[states] * spread * today * factors[draws] * noise_sd[j];
    for (int k = 0; k < states; ++k) {
        state[k] += correlate(root, states, k, normals) * spread;
        const float value = mean[(size_t(step) * series + j) * states + k] + state[k] * today;
        if (k >= predictors) entries[k - predictors] = value;
        else if (k == 0 || k > lags) shock += value * known[j * predictors + k];
        else if (k > step) shock += value * known[j * predictors + k - step];
        else shock += value * paths[path_index(step - k, series)];
    }
    entries[states - predictors] = shock;
}

extern "C" __global__ void record_step(
    int step, int series, const unsigned* packed, const float* solution, float* paths) {
    const Plan plan = unpack_plan(packed);
    const size_t row = size_t(blockIdx.x / series) * plan.size + plan.position[blockIdx.x % series];
    paths[path_index(step, series)] = solution[row * BLOCK + threadIdx.x];
}
