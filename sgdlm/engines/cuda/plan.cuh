// The Schedule of sgdlm/engines/plan.py, as DevicePlan packs it.

#include "layout.cuh"

struct Plan {
    unsigned head, size;
    unsigned drawn;    // entries that differ by draw; the aggregates' weights follow them
    unsigned scratch;  // values in a draw's workspace
    const unsigned *position, *entry_start, *entry_index, *entry_column;
    const unsigned *lower_start, *lower_column, *upper_start, *upper_column;
};

__device__ inline Plan unpack_plan(const unsigned* words) {
    return {words[0],         words[1],         words[2],          words[3],
            words + words[4], words + words[5], words + words[6],  words + words[7],
            words + words[8], words + words[9], words + words[10], words + words[11]};
}

// One draw's Gamma.
struct Entries {
    Column<const float> drawn;
    const float* weights;

    __device__ float at(const Plan& plan, unsigned e) const {
        const unsigned index = plan.entry_index[e];
        return index < plan.drawn ? drawn[index] : weights[index - plan.drawn];
    }
};
