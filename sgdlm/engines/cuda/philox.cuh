// The streams of sgdlm/engines/streams.py.

#include "layout.cuh"

// All of the key and counter but the last word.
struct Site {
    unsigned seed, moment, draw, series, purpose;
};

struct Words {
    unsigned a, b, c, d;
};

struct NormalPair {
    float first, second;
};

__device__ inline Words philox(Site site, unsigned index) {
    Words words = {site.draw, site.series, site.purpose, index};
    unsigned first = site.seed, second = site.moment;
#pragma unroll
    for (int turn = 0; turn < PHILOX_ROUNDS; ++turn) {
        const unsigned long long left = (unsigned long long)words.a * PHILOX_MULTIPLIER_0;
        const unsigned long long right = (unsigned long long)words.c * PHILOX_MULTIPLIER_1;
        words = {unsigned(right >> 32) ^ words.b ^ first, unsigned(right),
                 unsigned(left >> 32) ^ words.d ^ second, unsigned(left)};
        first += PHILOX_KEY_STEP_0;
        second += PHILOX_KEY_STEP_1;
    }
    return words;
}

// Above zero; rounding may give one.
__device__ inline float uniform(unsigned word) { return float(word) * 0x1p-32f + 0x1p-33f; }

__device__ inline NormalPair box_muller(unsigned first, unsigned second) {
    const float radius = sqrtf(-2.0f * logf(uniform(first)));
    float sine, cosine;
    sincospif(float(int(second)) * 0x1p-31f, &sine, &cosine);
    return {radius * cosine, radius * sine};
}

__device__ inline Quad four_normals(Site site, unsigned index) {
    const Words words = philox(site, index);
    const NormalPair low = box_muller(words.a, words.b), high = box_muller(words.c, words.d);
    return {{low.first, low.second, high.first, high.second}};
}

// log(1 + t) less three terms of its series. That cancels for small t, so sum the rest there.
__device__ inline float log_remainder(float t, float log_one_plus_t) {
    const float square = t * t;
    if (square >= 0.04f) return log_one_plus_t - t + square * (0.5f - t / 3);
    const float series = ((((t / 9 - 1.0f / 8) * t + 1.0f / 7) * t - 1.0f / 6) * t + 1.0f / 5) * t - 1.0f / 4;
    return series * square * square;
}

// log(G/shape) for G ~ Gamma(shape), by Marsaglia and Tsang (2000).
__device__ inline float log_gamma(Site site, unsigned variate, double shape) {
    const double centre = shape + (shape < 1) - 1.0 / 3;
    const float step = 1 / sqrtf(float(9 * centre)), offset = logf(float(centre / shape));
    float candidate = 0;
    // Each attempt succeeds at least 95% of the time; the limit only keeps a NaN from hanging the device.
    for (unsigned attempt = 0; attempt < 1000; ++attempt) {
        const Words words = philox(site, variate + attempt);
        const float shift = box_muller(words.a, words.b).first * step;
        const float log_root = logf(fmaxf(1 + shift, 1e-30f));
        candidate = offset + 3 * log_root;
        if (shape < 1) candidate += logf(uniform(words.d)) / float(shape);
        if (logf(uniform(words.c)) < float(3 * centre) * log_remainder(shift, log_root)) break;
    }
    return candidate;
}
