// Step D: draw from the naive posterior, weigh the draws, and sum them. See sgdlm/model/importance.py.

#include "drawing.cuh"

// A series' variates are log g, the root of g, then z.
extern "C" __global__ void draw_proposal(
    unsigned seed, unsigned moment, unsigned purpose, unsigned first, int series, int states, int slots,
    const float* mean, const float* root, const double* shape, float* variates, float* drawn) {
    const size_t j = blockIdx.x % series;
    const Site site = {seed, moment, first + own_draw(series), unsigned(j), purpose};
    const Column<float> own = column_of(variates, states + 2), normals = own.from(2);
    const Column<float> entries = column_of(drawn, slots + 1);

    const float log_precision = log_gamma(site, PRECISION, shape[j]);
    const float precision_root = expf(log_precision / 2), spread = 1 / precision_root;
    own[0] = log_precision;
    own[1] = precision_root;
    fill_normals(site, states, normals);
    for (int slot = 0; slot < slots; ++slot) {
        const int state = states - slots + slot;
        const float deviation = correlate(root + j * states * states, states, state, normals);
        entries[slot] = mean[j * states + state] + deviation * spread;
    }
    entries[slots] = 0;
}

// Draws from `count` on only fill the last block, and count for nothing.
extern "C" __global__ void weigh(
    int count, double reference_log_det, double reference_sign, double control, const double* log_det,
    const float* sign, float* excess, double* tallies) {
    __shared__ double terms[BLOCK][TALLIES];
    const size_t draw = thread_number();
    const double log_weight = log_det[draw] - reference_log_det;
    const double weight = exp(log_weight > LOG_WEIGHT_CAP ? LOG_WEIGHT_CAP : log_weight);
    const bool flipped = sign[draw] != reference_sign;
    excess[draw] = draw < size_t(count) ? float(weight - control) : 0;

    double* own = terms[threadIdx.x];
    own[TALLY_DRAWS] = 1;
    own[TALLY_WEIGHT] = weight;
    own[TALLY_SQUARED_WEIGHT] = weight * weight;
    own[TALLY_WEIGHTED_LOG_WEIGHT] = weight * log_weight;
    own[TALLY_FLIPS] = flipped;
    own[TALLY_FLIPPED_WEIGHT] = weight * flipped;
    own[TALLY_LARGEST_LOG_WEIGHT] = log_weight;
    __syncthreads();

    const unsigned tally = threadIdx.x, left = count - blockIdx.x * BLOCK;
    if (tally >= TALLIES) return;
    double total = terms[0][tally];
    for (unsigned i = 1; i < BLOCK && i < left; ++i)
        total = tally == TALLY_LARGEST_LOG_WEIGHT ? fmax(total, terms[i][tally]) : total + terms[i][tally];
    tallies[size_t(blockIdx.x) * TALLIES + tally] = total;
}

// A thread sums one moment over the block's draws, in order. Blocks meet only in integer additions.
extern "C" __global__ void add_moments(
    int series, int states, const float* variates, const float* excess, long long* moments) {
    const float* log_precision = variates + size_t(blockIdx.x) * (states + 2) * BLOCK;
    const float* whitened = log_precision + BLOCK;
    const float* weight = excess + size_t(blockIdx.x / series) * BLOCK;
    const size_t products = size_t(states + 1) * (states + 2) / 2, j = blockIdx.x % series;
    for (size_t cell = threadIdx.x; cell <= products; cell += BLOCK) {
        float sum = 0;
        if (cell == products) {
            for (int i = 0; i < BLOCK; ++i) sum += weight[i] * log_precision[i];
        } else {
            size_t a = 0, b = cell;
            while (b > a) b -= ++a;
            for (int i = 0; i < BLOCK; ++i) sum += weight[i] * whitened[a * BLOCK + i] * whitened[b * BLOCK + i];
        }
        // CUDA adds only unsigned 64-bit integers atomically; in two's complement that is the same sum.
        atomicAdd((unsigned long long*)(moments + j * (products + 1) + cell),
                  (unsigned long long)llrintf(sum * float(FIXED_POINT)));
    }
}
