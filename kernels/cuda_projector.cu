// The CUDA drivers of the projector and of MLEM's update. A warp shares one event, so that its lanes
// touch neighbouring voxels.
#include "lane_scalar.h"
#include "update.h"

namespace trio {

constexpr int WARP = 32, TALLY_SLOTS = 32;  // several slots, so that warps seldom wait for one another

TRIO_FN float warp_sum(float value) {
    TRIO_UNROLL for (int apart = WARP / 2; apart; apart /= 2) value += __shfl_xor_sync(0xffffffffu, value, apart);
    return value;
}

}  // namespace trio

// `tally` is (3, TALLY_SLOTS). An EM pass adds the events' log expectations to its first row, and counts
// those with none in its second. The back projection is added to `total`. Warps come to a voxel in any order, so that is
// in double precision, where the order does not show in the float that is made of it.
extern "C" __global__ void __launch_bounds__(128, 8) project(
    const float *rows, const float *image, float *values, double *total, double *tally, int n, int nx, int ny, int nz,
    int pass) {
    using namespace trio;
    const int i = (blockIdx.x * blockDim.x + threadIdx.x) / WARP, lane = threadIdx.x % WARP;
    if (i >= n) return;
    const Footprint event = footprint(rows, n, i);
    float value = 0.0f;
    if (pass != BACK) {
        walk_as_lane(event, {nx, ny, nz}, lane, [&](int voxel, float weight) { value += weight * image[voxel]; });
        value = warp_sum(value);
    }
    if (pass == FORWARD) {
        if (lane == 0) values[i] = value;
        return;
    }
    if (pass == EM) {
        const float expected = value + event.background;
        value = em_weight(expected);
        if (lane == 0) atomicAdd(tally + (value == 0.0f) * TALLY_SLOTS + i % TALLY_SLOTS, (double)(value == 0.0f ? 1.0f : logf(expected)));
    } else {
        value = values[i];
    }
    walk_as_lane(event, {nx, ny, nz}, lane, [&](int voxel, float weight) { atomicAdd(total + voxel, (double)(weight * value)); });
}

// Empties `total`, and adds the events that the new image expects to the third row of `tally`.
extern "C" __global__ void __launch_bounds__(128, 8) update(
    const float *image, const float *sensitivity, double *total, float *next, double *tally, trio::Update step) {
    using namespace trio;
    const int voxel = blockIdx.x * blockDim.x + threadIdx.x, line = voxel / step.grid.nx;
    float expected = 0.0f;
    if (line < step.grid.ny * step.grid.nz) {
        const int x = voxel - line * step.grid.nx, z = line / step.grid.ny;
        const float value = updated(image, sensitivity, (float)total[voxel], step, x, line - z * step.grid.ny, z);
        next[voxel] = value, total[voxel] = 0.0, expected = value * sensitivity[voxel];
    }
    expected = warp_sum(expected);
    if (threadIdx.x % WARP == 0) atomicAdd(tally + 2 * TALLY_SLOTS + blockIdx.x % TALLY_SLOTS, (double)expected);
}
