// A step of the forecast paths, up to the solve. The inputs are those of sgdlm/engines/paths.py.

using States = float[STATES];
using Normals = float[STATES + 1];  // the states', then the noise's

__device__ inline float log_shock(Site site, double shape, const float* given) {
    return given ? *given : log_gamma(site, PRECISION, shape);
}

// Put a scenario's noise, and its component along `axis`, in place of the stream's.
__device__ __forceinline__ void take_given(const float* given, size_t stride, const float* axis, Normals& normals) {
    float change = given[2 * stride];
    OVER_STATES(k, 0, STATES) change -= normals[k] * axis[k];
    OVER_STATES(k, 0, STATES) normals[k] += change * axis[k];
    normals[STATES] = given[stride];
}

// The log of a beta variate over its mean, from two gammas of mean one.
__device__ inline float log_beta_shock(Site site, double beta, double shape) {
    if (beta == 1) return 0;
    const float kept = log_gamma(site, KEPT, shape);
    const float lost = log_gamma(site, LOST, (1 - beta) / beta * shape);
    return -logf(float(beta) + float(1 - beta) * expf(fminf(lost - kept, 80.0f)));
}

__device__ __forceinline__ void apply_transition(const float* matrix, States& state) {
    States moved;
    OVER_STATES(a, 0, STATES) {
        moved[a] = 0;
        OVER_STATES(b, 0, STATES) moved[a] += matrix[a * STATES + b] * state[b];
    }
    OVER_STATES(a, 0, STATES) state[a] = moved[a];
}

// Tomorrow's own volatility and precision learn from the Student-t error, as the filter does.
__device__ __forceinline__ void follow_volatility(
    float& log_precision, float& level, float error, double tail_shape, double shape, const float* law) {
    const float dof = float(2 * tail_shape), square = error * error;
    const float excess = (dof + 1) * square / (dof + square) - 1;
    log_precision -= logf(1 + excess / float(2 * shape + 1));
    level = 1 + law[1] * (level - 1) + law[0] * level * excess;
}

// Move each series' precision and states on by a day. A thread has one draw of one series.
// `walkers` (blocks, series, STATES + 2, BLOCK) carries the states less their means, the log precision and the
// series' own volatility to the next step, if there is one.
// `entries` receives the series' row of Γ, and then its μ + ν.
// `paths` is (horizon, series, columns), where the batch begins at column `offset`. Lags are read from it.
extern "C" __global__ void __launch_bounds__(BLOCK) draw_step(
    int step, unsigned seed, unsigned moment, unsigned purpose, int horizon, int series,
    int predictors, int lags, int has_transition, int has_own, int has_given, int common_rows,
    const float* __restrict__ mean, const float* __restrict__ roots, const float* __restrict__ transition,
    const float* __restrict__ known, const float* noise_sd, const double* shape,
    const double* tail_shape, const double* beta, const float* own_level, const float* own_law,
    const int* lag_steps, const unsigned* numbers, const float* given, const float* axes, const float* common,
    int columns, int offset, const float* paths, float* __restrict__ walkers, float* __restrict__ entries) {
    const size_t j = blockIdx.x % series, draws = padded_draws(series), today = size_t(step) * series + j;
    const unsigned draw = own_draw(series), width = STATES - predictors + 1;
    const Site site = {seed, moment, numbers[(step > 0) * draws + draw], unsigned(j), purpose + step};
    const float* first_day = has_given && step == 0 ? given + j * draws + draw : nullptr;
    const auto walker = column_of(walkers, STATES + 2);
    const auto drawn = entries_of(entries, size_t(series) * width, draw);

    States state;
    float log_precision, level;
    if (step == 0) {
        log_precision = tail_shape[j] > 0 ? 0 : log_shock(site, shape[j], first_day);
        level = has_own ? own_level[j] : 1;
        OVER_STATES(k, 0, STATES) state[k] = 0;
    } else {
        log_precision = walker[STATES] + (has_own ? 0 : log_beta_shock(site, beta[j], shape[today]));
        level = walker[STATES + 1];
        OVER_STATES(k, 0, STATES) state[k] = walker[k];
        if (has_transition) apply_transition(transition + j * STATES * STATES, state);
    }
    const float own_shock = tail_shape[j] > 0 ? expf(-log_shock(site, tail_shape[j], first_day) / 2) : 1;
    Normals normals;
    fill_normals(site, normals);
    if (first_day) take_given(first_day, series * draws, axes + j * STATES, normals);

    const float* root = roots + (step == 0 ? j : series + j) * STATES * STATES;
    const float* shared = common + size_t(common_rows) * step * draws + draw;
    const float spread = expf(-log_precision / 2), error_scale = shared[0] * own_shock;
    float shock = normals[STATES] * sqrtf(level) * spread * error_scale * shared[draws] * noise_sd[today];
    if (has_own) follow_volatility(log_precision, level, normals[STATES] * own_shock, tail_shape[j], shape[today], own_law);
    OVER_STATES(k, 0, STATES) {
        state[k] += correlate(root, k, normals) * spread;
        const float value = mean[today * STATES + k] + state[k] * error_scale;
        if (k >= predictors) drawn[j * width + (k - predictors)] = value;
        else if (k == 0 || k > lags) shock += value * known[j * predictors + k];
        else {
            const int earlier = lag_steps[today * lags + k - 1];
            if (earlier < 0) shock += value * known[j * predictors - earlier];
            else shock += value * paths[(size_t(earlier) * series + j) * columns + offset + draw];
        }
    }
    drawn[j * width + width - 1] = shock;

    if (step + 1 == horizon) return;
    OVER_STATES(k, 0, STATES) walker[k] = state[k];
    walker[STATES] = log_precision;
    walker[STATES + 1] = level;
}
