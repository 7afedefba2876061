// The steps of sgdlm/smc/learning/kernels.py, on the rows of sgdlm/smc/learning/cycle.py.

struct Particle {
    float level, noise_variance, step_variance, noise_scale, step_scale;
};

constexpr int PEAK = 6;
constexpr float LOG_WEIGHT_LIMIT = 1e30f;

struct Tally {
    double values[PEAK + 1];
};

__device__ inline Tally empty_tally() { return {{0, 0, 0, 0, 0, 0, -LOG_WEIGHT_LIMIT}}; }

__device__ inline void merge(Tally& tally, const double* other) {
    for (int k = 0; k < PEAK; ++k) tally.values[k] += other[k];
    tally.values[PEAK] = fmax(tally.values[PEAK], other[PEAK]);
}

// In a fixed order, so that a run can be repeated exactly.
__device__ inline void merge_block(const Tally& own, double* out) {
    __shared__ Tally tallies[BLOCK];
    tallies[threadIdx.x] = own;
    for (unsigned half = BLOCK / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) merge(tallies[threadIdx.x], tallies[threadIdx.x + half].values);
    }
    if (threadIdx.x == 0)
        for (int k = 0; k <= PEAK; ++k) out[k] = tallies[0].values[k];
}

// Split the forecast's error into noise, a step, and the error of the starting level.
__device__ inline void move_level(Particle& particle, Site site, bool observed, float change, float spread) {
    const Words words = philox(site, NORMAL);
    const NormalPair normals = box_muller(words.a, words.b);
    float step;
    if (observed) {
        const float error = change - particle.level, before = particle.step_variance + spread;
        const float noise_share = particle.noise_variance / (particle.noise_variance + before);
        const float step_share = particle.step_variance / before;
        const float noise = noise_share * error + sqrtf(noise_share * before) * normals.first;
        step = step_share * (error - noise) + sqrtf(step_share * spread) * normals.second;
        particle.level = -noise;
        particle.noise_scale += 0.5f * noise * noise;
    } else {
        step = sqrtf(particle.step_variance) * normals.second;
        particle.level += step;
    }
    particle.step_scale += 0.5f * step * step;
}

__device__ inline float inverse_gamma(Site site, unsigned variate, double shape, float scale) {
    return scale / float(shape) * expf(-log_gamma(site, variate, shape));
}

// Never NaN, so that resampling stays inside its arrays whatever has overflowed.
__device__ inline float log_weight(const Particle& particle, float change, float spread) {
    const float variance = particle.noise_variance + particle.step_variance + spread;
    const float error = change - particle.level;
    return -0.5f * fmaxf(fminf(logf(variance) + error * error / variance, 2 * LOG_WEIGHT_LIMIT), -1e3f);
}

// A thread copies its ancestor, moves it, and weighs it for the next observation.
extern "C" __global__ void advance(int step, int observed, double change, double spread, double noise_shape,
                                   double step_shape, int next_observed, double next_change, double next_spread,
                                   unsigned seed, unsigned purpose, int size, const float* old,
                                   const int* ancestors, float* fresh, double* log_weights, double* by_block) {
    const int i = thread_number();
    Tally tally = empty_tally();
    if (i < size) {
        const Site site = {seed, 0, unsigned(i), unsigned(step), purpose};
        Particle particle = reinterpret_cast<const Particle*>(old)[ancestors[i]];
        move_level(particle, site, observed, change, spread);
        particle.noise_variance = inverse_gamma(site, PRECISION, noise_shape, particle.noise_scale);
        particle.step_variance = inverse_gamma(site, KEPT, step_shape, particle.step_scale);
        reinterpret_cast<Particle*>(fresh)[i] = particle;
        log_weights[i] = next_observed ? log_weight(particle, next_change, next_spread) : 0;
        const double a = particle.level, b = particle.noise_variance, c = particle.step_variance;
        tally = {{a, b, c, a * a, b * b, c * c, log_weights[i]}};
    }
    merge_block(tally, by_block + blockIdx.x * (PEAK + 1));
}

// One block writes the step's tally, and the ticks of the weights that were resampled before it.
extern "C" __global__ void summarise(int step, const double* by_block, int blocks, const Ticks* cumulative,
                                     int size, double* tallies, double* ticks) {
    Tally tally = empty_tally();
    for (int block = threadIdx.x; block < blocks; block += BLOCK) merge(tally, by_block + block * (PEAK + 1));
    merge_block(tally, tallies + size_t(step) * (PEAK + 1));
    if (step > 0 && threadIdx.x == 0) ticks[step - 1] = cumulative[size - 1];
}

extern "C" __global__ void exponentiate(int step, const double* tallies, int size, double* weights) {
    const int i = thread_number();
    if (i < size) weights[i] = expf(float(weights[i] - tallies[size_t(step - 1) * (PEAK + 1) + PEAK]));
}
