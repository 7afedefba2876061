// Step D: draw from the naive posterior, and sum the weighted draws. See sgdlm/model/importance.py.
//
// `variates` is (blocks, series, STATES + 2, BLOCK): the square root of the precision g, the normals z, and log g.

constexpr int VARIATES = STATES + 2;
constexpr int MOMENTS = (STATES + 1) * (STATES + 2) / 2 + 1;

// Draw each series' precision and states. A thread makes one draw of one series.
// The posterior is `mean` (series, STATES), `root` (series, STATES, STATES) and `shape` (series).
// `entries` receives the coefficients of the series' `slots` parents, which form its row of Γ, and then a zero.
// Ten blocks at once leave a thread 48 registers. Without that bound, the compiler spills to fit in twelve.
extern "C" __global__ void __launch_bounds__(BLOCK, 10) draw_proposal(
    unsigned seed, unsigned moment, unsigned purpose, unsigned first, int series, int slots,
    const float* __restrict__ mean, const float* __restrict__ root, const double* __restrict__ shape,
    float* __restrict__ variates, float* __restrict__ entries) {
    const size_t j = blockIdx.x % series, row = j * (slots + 1);
    const Site site = {seed, moment, first + own_draw(series), unsigned(j), purpose};
    const auto kept = column_of(variates, VARIATES);
    const auto drawn = entries_of(entries, size_t(series) * (slots + 1), own_draw(series));

    const float log_precision = log_gamma(site, PRECISION, shape[j]);
    const float precision_root = expf(log_precision / 2), spread = 1 / precision_root;
    float normals[STATES];
    fill_normals(site, normals);
    kept[0] = precision_root;
    kept[STATES + 1] = log_precision;
    OVER_STATES(k, 0, STATES) {
        kept[k + 1] = normals[k];
        const int slot = k - (STATES - slots);
        if (slot >= 0) drawn[row + slot] = mean[j * STATES + k] + correlate(root + j * STATES * STATES, k, normals) * spread;
    }
    drawn[row + slots] = 0;
}

// Give lane i the warp's total of `sums[i]`. In each exchange a lane hands over the half that it will not keep,
// which takes 31 shuffles where WARP separate sums would take 160.
__device__ __forceinline__ float spread_totals(float (&sums)[WARP]) {
    UNROLLED(turn, 0, 5) {
        const int half = WARP / 2 >> turn;
        const bool upper = threadIdx.x & half;
        UNROLLED(i, 0, WARP / 2) if (i < half) {
            const float low = sums[i], high = sums[i + half];
            sums[i] = (upper ? high : low) + __shfl_xor_sync(WHOLE_WARP, upper ? low : high, half);
        }
    }
    return sums[0];
}

// Add a block's weighted moments of one series to `moments` (series, MOMENTS), which are in fixed point.
// A block is one warp, and a lane has four draws. Blocks meet only in integer additions, whose order is no matter.
// `excess` is as weigh leaves it.
extern "C" __global__ void __launch_bounds__(WARP) add_moments(
    int series, const float* __restrict__ variates, const float* __restrict__ excess, long long* __restrict__ moments) {
    static_assert(BLOCK == 4 * WARP && WARP == 1 << 5);
    const Strided<const Quad, WARP> stored = {(const Quad*)variates + size_t(blockIdx.x) * VARIATES * WARP + threadIdx.x};
    const Quad weight = ((const Quad*)excess)[size_t(blockIdx.x / series) * WARP + threadIdx.x];
    Quad own[VARIATES];
    OVER_STATES(k, 0, VARIATES) own[k] = stored[k];

    int a = 0, b = 0;  // They walk the lower triangle by rows. The cell after it is for log g alone.
    OVER_STATES(group, 0, (MOMENTS + WARP - 1) / WARP) {
        float sums[WARP];
        UNROLLED(cell, 0, WARP) {
            sums[cell] = 0;
            if (group * WARP + cell < MOMENTS) {
                UNROLLED(i, 0, 4) sums[cell] += weight.values[i] * own[a].values[i] * (a > STATES ? 1 : own[b].values[i]);
                if (++b > a) ++a, b = 0;
            }
        }
        const float total = spread_totals(sums);
        const int cell = group * WARP + threadIdx.x;
        // CUDA adds only unsigned 64-bit integers atomically; in two's complement that is the same sum.
        if (cell < MOMENTS)
            atomicAdd((unsigned long long*)(moments + size_t(blockIdx.x % series) * MOMENTS + cell),
                      (unsigned long long)llrintf(total * float(FIXED_POINT)));
    }
}
