// The steps of sgdlm/smc/resampling/kernels.py, with the same whole numbers of ticks and the same uniforms.

using Ticks = unsigned long long;

enum Method { CUTPOINT, SYSTEMATIC, STRATIFIED };

// The sum over this thread and those before it in the block.
__device__ inline Ticks scan_block(Ticks value) {
    __shared__ Ticks sums[2][BLOCK];
    int side = 0;
    for (unsigned reach = 1; reach < BLOCK; reach *= 2, side ^= 1) {
        sums[side][threadIdx.x] = value;
        __syncthreads();
        if (threadIdx.x >= reach) value += sums[side][threadIdx.x - reach];
    }
    return value;
}

extern "C" __global__ void sum_within_blocks(const double* weights, int size, double scale, Ticks* cumulative,
                                             Ticks* totals) {
    const int i = thread_number();
    const Ticks sum = scan_block(i < size ? Ticks(weights[i] * scale) : 0);
    if (i < size) cumulative[i] = sum;
    if (threadIdx.x == BLOCK - 1) totals[blockIdx.x] = sum;
}

// One block replaces each total by the sum of those before it.
extern "C" __global__ void sum_across_blocks(Ticks* totals, int count) {
    const int strip = (count + BLOCK - 1) / BLOCK, start = threadIdx.x * strip;
    const int stop = start + strip < count ? start + strip : count;
    Ticks own = 0;
    for (int i = start; i < stop; ++i) own += totals[i];
    Ticks before = scan_block(own) - own;
    for (int i = start; i < stop; ++i) {
        const Ticks total = totals[i];
        totals[i] = before;
        before += total;
    }
}

extern "C" __global__ void add_block_offsets(const Ticks* offsets, int size, Ticks* cumulative) {
    const int i = thread_number();
    if (i < size) cumulative[i] += offsets[blockIdx.x];
}

// Offspring per tick, rounded up so that the last particle reaches n.
__device__ inline double stretch(Ticks total, int n) { return n / double(total) * (1 + 0x1p-50); }

__device__ inline double point_uniform(Site site, unsigned point) {
    site.draw = point / 64 * 16 + point % 16;
    const Words words = philox(site, 0);
    const unsigned which = point / 16 % 4;
    return ((which == 0 ? words.a : which == 1 ? words.b : which == 2 ? words.c : words.d) + 0.5) * 0x1p-32;
}

__device__ inline int points_below(int method, Site site, double position, int n) {
    const int whole = int(position);
    const double offset = method == CUTPOINT ? 0 : point_uniform(site, method == STRATIFIED ? whole : 0);
    // Not as a difference, which the compiler might fuse with the product that gave the position.
    const int count = whole + (whole + offset < position);
    return count < n ? count : n;
}

// A thread has a particle, and claims the points in its stretch.
extern "C" __global__ void find_cuts(int method, unsigned seed, unsigned step, unsigned purpose,
                                     const Ticks* cumulative, int size, int n, int* cuts) {
    const int i = thread_number();
    if (i >= size) return;
    const Site site = {seed, 0, 0, step, purpose};
    const double ratio = stretch(cumulative[size - 1], n);
    const int start = i ? points_below(method, site, cumulative[i - 1] * ratio, n) : 0;
    const int stop = points_below(method, site, cumulative[i] * ratio, n);
    for (int j = start; j < stop; ++j) cuts[j] = i;
}

// A thread has an offspring, and walks on from the cut-point below its uniform.
extern "C" __global__ void look_up(unsigned seed, unsigned step, unsigned purpose, const Ticks* cumulative,
                                   int size, int n, const int* cuts, int* ancestors) {
    const int j = thread_number();
    if (j >= n) return;
    const double ratio = stretch(cumulative[size - 1], n);
    const double point = point_uniform({seed, 0, 0, step, purpose}, j) * n;
    int i = cuts[int(point)];
    while (cumulative[i] * ratio <= point) ++i;
    ancestors[j] = i;
}
