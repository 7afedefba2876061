// The sparse work on a draw, as the rounds of steps that sgdlm/engines/cuda/rounds.py lists.
//
// A step subtracts TERMS products of two cells from a target cell, and divides it by another. The steps of a
// round are independent, and each has a thread. A barrier follows every round.

// The numbers of the target, the divisor, and each term's two cells. They stay packed until they are used,
// which halves the registers that steps take while they wait.
struct alignas(16) Step {
    static constexpr int PER_WORD = sizeof(unsigned) / sizeof(CellNumber);
    unsigned words[(2 + 2 * TERMS) / PER_WORD];

    __device__ unsigned operator[](int i) const { return CellNumber(words[i / PER_WORD] >> 16 * (i % PER_WORD)); }
};

// Fetching a step takes several times as long as a round, so this many are fetched while as many are done.
constexpr int AHEAD = 64 / sizeof(Step);

// This thread's steps in the rounds from `first`. Where it has none, the target is zero.
__device__ __forceinline__ void fetch_steps(
    const Step* __restrict__ steps, const int* __restrict__ starts, int first, int stop, Step (&fetched)[AHEAD]) {
    int bounds[AHEAD + 1];
    UNROLLED(i, 0, AHEAD + 1) bounds[i] = starts[first + i < stop ? first + i : stop];
    UNROLLED(i, 0, AHEAD) {
        const int own = bounds[i] + threadIdx.x;
        fetched[i] = {};
        if (own < bounds[i + 1]) fetched[i] = steps[own];
    }
}

__device__ __forceinline__ void take_step(float* cells, const Step& step) {
    if (step[0] == 0) return;
    float value = cells[step[0]];
    UNROLLED(term, 1, TERMS + 1) value -= cells[step[2 * term]] * cells[step[2 * term + 1]];
    cells[step[0]] = __fdividef(value, cells[step[1]]);
}

// Round r has the steps from `starts[r]` to `starts[r + 1]`.
__device__ __forceinline__ void run_rounds(
    float* cells, const Step* __restrict__ steps, const int* __restrict__ starts, int first, int stop) {
    Step next[AHEAD];
    fetch_steps(steps, starts, first, stop, next);
    for (int round = first; round < stop; round += AHEAD) {
        Step present[AHEAD];
        UNROLLED(i, 0, AHEAD) present[i] = next[i];
        fetch_steps(steps, starts, round + AHEAD, stop, next);
        UNROLLED(i, 0, AHEAD) if (round + i < stop) {
            take_step(cells, present[i]);
            __syncthreads();
        }
    }
}
