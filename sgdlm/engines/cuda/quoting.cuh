// From paths of errors to quoted returns, as `quoted_returns` in sgdlm/engines/quoting.py.

#include "layout.cuh"
#include "philox.cuh"

// A row of FlatMap.series.
struct SeriesMap {
    float lean, sd, pending, reversal, regime_chance, regime_sd, backlog, own_sd, shared_sd, pause_chance;
};

struct Leaders {
    const int* starts;
    const int* places;
    const float* weights;

    __device__ float added(int place, Strided<float, BLOCK> values, float total) const {
        if (starts[place] == starts[place + 1]) return total;
        float gains = 0;
        for (int term = starts[place]; term < starts[place + 1]; ++term)
            gains += weights[term] * expm1f(fminf(values[places[term]], float(LARGEST_LEAD)));
        return total + log1pf(fmaxf(gains, float(LEAST_BASKET - 1)));
    }
};

// A thread has one draw, and takes the map's `count` rows in turn, since a follower needs its leaders' returns.
// The arguments from `rows` to `misprint_chance` are the fields of FlatMap. `scratch` is room for 4 * count values
// of each thread. `paths` is (horizon, series, columns), where the batch's `draws` begin at column `offset`.
extern "C" __global__ void quote_returns(
    unsigned seed, unsigned moment, unsigned purpose, int horizon, int series, int count, int leads, const int* rows,
    const float* table, const int* starts, const int* places, const float* weights, const float* lead_weights,
    const float* lead_loadings, const float* misprint_chance, const float* is_open, const unsigned* numbers, int draws,
    int columns, int offset, float* scratch, float* paths) {
    const unsigned draw = own_draw(1);
    if (draw >= unsigned(draws)) return;
    const Leaders leaders = {starts, places, weights};
    const SeriesMap* maps = reinterpret_cast<const SeriesMap*>(table);
    const auto truth = column_of(scratch, 4 * size_t(count));
    const Strided<float, BLOCK> pending = {&truth[count]}, backlog = {&truth[2 * count]}, regime_sd = {&truth[3 * count]};

    const Words common = philox({seed, moment, numbers[draw], 0, purpose}, LASTING);
    const float shared = box_muller(common.a, common.b).second;
    const bool misprint = uniform(common.d) < *misprint_chance;
    for (int place = 0; place < count; ++place) {
        const SeriesMap own = maps[place];
        float doubt = 0, regime = 0;
        if (own.own_sd != 0 || own.regime_sd != 0) {
            const Words words = philox({seed, moment, numbers[draw], unsigned(rows[place]), purpose}, LASTING);
            if (uniform(words.c) < own.regime_chance) regime = own.regime_sd;
            const float normal = box_muller(words.a, words.b).first;
            if (own.own_sd != 0) doubt = leaders.added(place, truth, own.own_sd * normal + own.shared_sd * shared);
        }
        truth[place] = doubt;
        backlog[place] = own.backlog + doubt + (misprint ? own.reversal : 0);
        pending[place] = own.pending;
        regime_sd[place] = regime;
    }

    float fade = 1;
    for (int step = 0; step < horizon; ++step, fade *= float(FADE)) {
        const unsigned number = numbers[(step > 0) * padded_draws(1) + draw];
        for (int place = 0; place < count; ++place) {
            const size_t today = size_t(step) * series + rows[place];
            if (!is_open[today]) {
                truth[place] = 0;
                continue;
            }
            const SeriesMap own = maps[place];
            float& cell = paths[today * columns + offset + draw];
            const float error = cell, bend = float(BEND) * own.sd;
            float value = error + pending[place], pause = 1;
            if (own.lean != 0) value += fade * own.lean * (sqrtf(error * error + bend * bend) - float(CENTRE) * own.sd);
            if (own.regime_sd != 0 || own.pause_chance != 0) {
                const Words words = philox({seed, moment, number, unsigned(rows[place]), purpose + step}, QUOTE);
                value += fade * regime_sd[place] * box_muller(words.a, words.b).first;
                pause = uniform(words.c);
            }
            truth[place] = value = leaders.added(place, truth, value);
            value += backlog[place];
            pending[place] = 0;
            backlog[place] = pause < own.pause_chance ? value : 0;
            cell = pause < own.pause_chance ? 0 : value;
        }
        for (size_t k = 0; k < size_t(leads) && step + 1 < horizon; ++k) {
            float lead = 0;
            for (int place = 0; place < count; ++place) lead += lead_weights[k * count + place] * truth[place];
            for (int place = 0; place < count; ++place) pending[place] += lead_loadings[k * count + place] * lead;
        }
    }
}
