// What all series of a path share: the common shock and the factors, from CommonModel in sgdlm/engines/paths.py.

#include "layout.cuh"
#include "philox.cuh"

// A thread's draw, and where its results go.
struct CommonPath {
    Site site;  // of the first step, in the stream of series 0
    int horizon;
    const float* day_weights;
    const float* given;  // a scenario's first day, by row; or null
    float* rows;         // its results, by step and row
    size_t draws, step_length;

    __device__ Site site_at(int step) const { return {site.seed, site.moment, site.draw, 0, site.purpose + step}; }
    __device__ bool is_given(int step) const { return given && step == 0; }
    __device__ float& result(int step, int row) const { return rows[step * step_length + row * draws]; }
};

// Exactly `after` for a weight of one.
__device__ inline float partly(float before, float after, float weight) { return after * weight + before * (1 - weight); }

// The two multipliers of each day, as in CommonLaw of sgdlm/model/shocks.py.
__device__ inline void walk_volatility(const CommonPath& path, double shape, const float* law) {
    const float mean_log_shock = law[1], gain = law[2], persistence = law[3], lasting_gain = law[4], largest_level = law[5];
    float level = law[0], lasting = 0;
    for (int step = 0; step < path.horizon; ++step) {
        if (shape == 0) {
            path.result(step, 0) = path.result(step, 1) = 1;
            continue;
        }
        const float log_precision = path.is_given(step) ? path.given[0] : log_gamma(path.site_at(step), COMMON, shape);
        path.result(step, 0) = expf(-log_precision / 2);
        path.result(step, 1) = expf((level + lasting) / 2);
        const float surprise = mean_log_shock - log_precision, unbounded = persistence * level + gain * surprise;
        const float excess = fmaxf(unbounded - largest_level, 0), weight = path.day_weights[step];
        level = partly(level, unbounded - excess, weight);
        lasting += weight * (lasting_gain * surprise + excess);
    }
}

// Factor k's Student-t error of unit scale, from its row of the correlation's root.
__device__ inline float factor_error(const CommonPath& path, int step, int k, const float* root, double shape) {
    float error = 0;
    if (path.is_given(step)) {
        for (int i = 0; i <= k; ++i) error += root[i] * path.given[(FIRST_FACTOR + i) * path.draws];
        return error * expf(-path.given[path.draws] / 2);
    }
    for (int first = 0; first <= k; first += 4) {
        const Quad normals = four_normals(path.site_at(step), FACTOR_NORMAL + first / 4);
        UNROLLED(i, 0, 4) if (first + i <= k) error += root[first + i] * normals.values[i];
    }
    return error * expf(-log_gamma(path.site_at(step), FACTOR_SHOCK, shape) / 2);
}

// A factor's h and h̄, as in sgdlm/model/factors.py. Changes are added, as float32 would round a persistence near one.
struct FactorVariances {
    float today, long_run;

    __device__ void evolve(float error, float weight, const float* law, const float* surprise_law) {
        const float gain = law[0], leverage = law[1], reversion = law[2];
        const float size = surprise_law[0], damping = surprise_law[1], storm_ratio = surprise_law[2], long_run_gain = surprise_law[3];
        const float surprise = size * error * error / (1 + damping * error * error);
        const float news = gain * (surprise - 1) + leverage * ((error < 0 ? surprise : 0) - 0.5f);
        const float change = today * news + reversion * (long_run - today);
        long_run += weight * long_run_gain * (fminf(today, storm_ratio * long_run) * surprise - long_run);
        today += weight * change;
    }
};

// Draw the common part of every step. A thread has one draw of one factor, or of the common shock. Factors meet
// only in their normals, which each thread makes for itself.
// The arguments from `day_weights` to `market_skew` are the fields of CommonModel. `given` is (2 + factors, draws).
// `lagged` is room for `lags` values of each thread. `common` (horizon, 2 + factors, draws) receives what
// multiplies all series' errors, what multiplies their noise besides, and the factors.
extern "C" __global__ void draw_common(
    unsigned seed, unsigned moment, unsigned purpose, unsigned first, int horizon, int factors, int lags, int has_given,
    const float* day_weights, const double* shapes, const float* volatility, const float* factor_root,
    const float* factor_sd, const float* long_run, const float* intercepts, const float* lag_coefficients,
    const float* first_lags, const float* variance_laws, const float* surprise_law, const float* market_skew,
    const float* given, float* lagged, float* common) {
    const int k = blockIdx.x % (factors + 1);
    const unsigned draw = own_draw(factors + 1);
    const size_t draws = padded_draws(factors + 1);
    const CommonPath path = {{seed, moment, first + draw, 0, purpose}, horizon, day_weights, has_given ? given + draw : nullptr,
                             common + draw, draws, (FIRST_FACTOR + factors) * draws};
    if (k == factors) return walk_volatility(path, shapes[0], volatility);

    const auto earlier = column_of(lagged, lags);
    for (int lag = 0; lag < lags; ++lag) earlier[lag] = first_lags[k * lags + lag];
    FactorVariances variances = {1, long_run[k]};
    for (int step = 0; step < horizon; ++step) {
        const float error = factor_error(path, step, k, factor_root + k * factors, shapes[1]);
        const float skewed = error + (k == 0 ? market_skew[0] * (sqrtf(error * error + market_skew[1]) - market_skew[2]) : 0);
        float value = intercepts[k] + skewed * sqrtf(variances.today) * factor_sd[k];
        for (int lag = 0; lag < lags; ++lag) value += lag_coefficients[k * lags + lag] * earlier[lag];
        path.result(step, FIRST_FACTOR + k) = value;
        for (int lag = 0; lag < lags; ++lag) {
            const float older = earlier[lag];
            earlier[lag] = partly(older, value, day_weights[step]);
            value = older;
        }
        variances.evolve(error, day_weights[step], variance_laws + 3 * k, surprise_law);
    }
}
