#include "layout.cuh"

// Turn determinants into importance weights (step D), and tally them. See sgdlm/model/importance.py.
// A thread has a draw. `log_det` and `sign` are (count), and `tallies` (blocks, TALLIES).
// `excess` (blocks, BLOCK) receives each weight less the control, and zero for the draws that only fill a block.
extern "C" __global__ void weigh(
    int count, double reference_log_det, double reference_sign, double control, const double* log_det,
    const float* sign, float* excess, double* tallies) {
    __shared__ double terms[BLOCK][TALLIES];
    const size_t draw = thread_number();
    excess[draw] = 0;
    if (draw < size_t(count)) {
        const double log_weight = log_det[draw] - reference_log_det;
        const double weight = exp(log_weight > LOG_WEIGHT_CAP ? LOG_WEIGHT_CAP : log_weight);
        const bool flipped = sign[draw] != reference_sign;
        excess[draw] = float(weight - control);

        double* own = terms[threadIdx.x];
        own[TALLY_DRAWS] = 1;
        own[TALLY_WEIGHT] = weight;
        own[TALLY_SQUARED_WEIGHT] = weight * weight;
        own[TALLY_WEIGHTED_LOG_WEIGHT] = weight * log_weight;
        own[TALLY_FLIPS] = flipped;
        own[TALLY_FLIPPED_WEIGHT] = weight * flipped;
        own[TALLY_LARGEST_LOG_WEIGHT] = log_weight;
    }
    __syncthreads();

    const unsigned tally = threadIdx.x, left = count - blockIdx.x * BLOCK;
    if (tally >= TALLIES) return;
    double total = terms[0][tally];
    for (unsigned i = 1; i < BLOCK && i < left; ++i)
        total = tally == TALLY_LARGEST_LOG_WEIGHT ? fmax(total, terms[i][tally]) : total + terms[i][tally];
    tallies[size_t(blockIdx.x) * TALLIES + tally] = total;
}
