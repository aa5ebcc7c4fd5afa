// The CUDA driver of the projector: one thread per event.
#include "lane_scalar.h"
#include "projector.h"

extern "C" __global__ void __launch_bounds__(128, 8) project(
    const float *rows, const float *image, float *values, float *back, int n, int nx, int ny, int nz, int pass) {
    using namespace trio;
    const int i = blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= n) return;
    const Footprint event = footprint(rows, n, i);
    float value = 0.0f;
    if (pass != BACK) {
        walk<1>(event, {nx, ny, nz}, 0.0f, [&](int voxel, float weight) { value += weight * image[voxel]; });
        values[i] = value;
    }
    if (pass != FORWARD) {
        value = pass == EM ? em_weight(value) : values[i];
        walk<1>(event, {nx, ny, nz}, 0.0f, [&](int voxel, float weight) { atomicAdd(back + voxel, weight * value); });
    }
}
