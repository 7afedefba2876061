// One step of the forecast paths: before and after the solve. Its inputs are PathModel and PathDraws in engines/paths.py.

#include "drawing.cuh"
#include "plan.cuh"

// Paths are (horizon, series, columns), and this launch's draws begin at column `offset`.
__device__ inline size_t path_index(int step, int series, int columns, int offset) {
    return (size_t(step) * series + blockIdx.x % series) * columns + offset + own_draw(series);
}

__device__ inline float log_shock(Site site, double shape, const float* given) {
    return given ? *given : log_gamma(site, PRECISION, shape);
}

__device__ inline void take_given(
    const float* given, size_t stride, const float* axis, int states, Column<float> normals) {
    float change = given[2 * stride];
    for (int k = 0; k < states; ++k) change -= normals[k] * axis[k];
    for (int k = 0; k < states; ++k) normals[k] += change * axis[k];
    normals[states] = given[stride];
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

// Tomorrow's own volatility and precision learn from the Student-t error, as the filter does.
__device__ inline void follow_volatility(
    Column<float> walker, float error, double tail_shape, double shape, const float* law) {
    const float dof = float(2 * tail_shape), square = error * error, level = walker[1];
    const float excess = (dof + 1) * square / (dof + square) - 1;
    walker[0] -= logf(1 + excess / float(2 * shape + 1));
    walker[1] = 1 + law[1] * (level - 1) + law[0] * level * excess;
}

// A series' walker is its log precision, its own volatility, its states less their means, then room for the step's normals.
extern "C" __global__ void draw_step(
    int step, unsigned seed, unsigned moment, unsigned purpose, int series, int states,
    int predictors, int lags, int has_transition, int has_own, int has_given, int common_rows,
    const float* mean, const float* roots, const float* transition, const float* known, const float* noise_sd, const double* shape,
    const double* tail_shape, const double* beta, const float* own_level, const float* own_law,
    const int* lag_steps, const unsigned* numbers, const float* given, const float* axes, const float* common,
    int columns, int offset, const float* paths, float* walkers, float* drawn) {
    const size_t j = blockIdx.x % series, area = size_t(states) * states;
    const size_t draws = size_t(gridDim.x / series) * BLOCK;
    const Site site = {seed, moment, numbers[(step > 0) * draws + own_draw(series)], unsigned(j), purpose + step};
    const float* first_day = has_given && step == 0 ? given + j * draws + own_draw(series) : nullptr;
    const Column<float> walker = column_of(walkers, 2 * states + 3), state = walker.from(2);
    const Column<float> normals = state.from(states), entries = column_of(drawn, states - predictors + 1);

    if (step == 0) {
        walker[0] = tail_shape[j] > 0 ? 0 : log_shock(site, shape[j], first_day);
        walker[1] = has_own ? own_level[j] : 1;
        for (int k = 0; k < states; ++k) state[k] = 0;
    } else {
        if (!has_own) walker[0] += log_beta_shock(site, beta[j], shape[size_t(step) * series + j]);
        if (has_transition) apply_transition(transition + j * area, states, state, normals);
    }
    fill_normals(site, states + 1, normals);
    if (first_day) take_given(first_day, series * draws, axes + j * states, states, normals);

    const float* root = roots + (step == 0 ? j : series + j) * area;
    const float spread = expf(-walker[0] / 2);
    const float* factors = common + size_t(common_rows) * step * draws + own_draw(series);
    const float own_shock = tail_shape[j] > 0 ? expf(-log_shock(site, tail_shape[j], first_day) / 2) : 1;
    const float today = factors[0] * own_shock;
    float shock = normals[states] * sqrtf(walker[1]) * spread * today * factors[draws] * noise_sd[j];
    if (has_own) {
        follow_volatility(walker, normals[states] * own_shock, tail_shape[j], shape[size_t(step) * series + j], own_law);
    }
    for (int k = 0; k < states; ++k) {
        state[k] += correlate(root, states, k, normals) * spread;
        const float value = mean[(size_t(step) * series + j) * states + k] + state[k] * today;
        if (k >= predictors) entries[k - predictors] = value;
        else if (k == 0 || k > lags) shock += value * known[j * predictors + k];
        else {
            const int earlier = lag_steps[(size_t(step) * series + j) * lags + k - 1];
            if (earlier < 0) shock += value * known[j * predictors - earlier];
            else shock += value * paths[path_index(earlier, series, columns, offset)];
        }
    }
    entries[states - predictors] = shock;
}

// The solution is the remainder, to which the factors are added if there are any.
extern "C" __global__ void record_step(
    int step, int series, int width, int common_rows, const float* loadings, const int* factor_rows,
    const float* taper, const float* drag, const float* is_open, const float* common, const unsigned* packed,
    const float* solution, int columns, int offset, float* paths) {
    const Plan plan = unpack_plan(packed);
    const size_t j = blockIdx.x % series, draws = size_t(gridDim.x / series) * BLOCK;
    const size_t row = size_t(blockIdx.x / series) * plan.size + plan.position[j];
    const float* factors = common + size_t(common_rows) * step * draws + own_draw(series);
    float value = solution[row * BLOCK + threadIdx.x];
    for (int k = 0; k < width; ++k) value += loadings[j * width + k] * factors[factor_rows[j * width + k] * draws];
    if (width > 0) value = taper[j] * asinhf((value - drag[j]) / taper[j]);
    paths[path_index(step, series, columns, offset)] = is_open[size_t(step) * series + j] ? value : 0;
}
