// One voxel's step of MLEM, with the relative difference penalty of Nuyts et al. (2002).
#pragma once
#include "projector.h"

namespace trio {

constexpr float EDGE_GAMMA = 2.0f;  // how much less an edge is penalised than noise

// The same layout as STEP in trio_gpu/backends/projection.py.
struct Update {
    float scale;     // from a subset's events to all of them
    float floor;     // no voxel reaches zero, from which none could come back
    float strength;  // of the penalty
    Grid grid;
};

struct Penalty { float slope, curvature; };

// Of weight (a - b)^2 / (a + b + gamma |a - b|), as a changes.
TRIO_FN void add_neighbour(Penalty &penalty, float a, float b, float weight) {
    const float edge = EDGE_GAMMA * magnitude(a - b), per = inv(a + b + edge);
    penalty.slope += weight * ((a - b) * per) * ((edge + a + 3.0f * b) * per);
    penalty.curvature += weight * 8.0f * (b * per) * (b * per) * per;
}

// Neighbours are weighted by their sensitivities, so that the smoothing is alike everywhere.
TRIO_FN Penalty penalty_at(const float *image, const float *sensitivity, Grid grid, int voxel, const int (&index)[3]) {
    const int sizes[3] = {grid.nx, grid.ny, grid.nz}, strides[3] = {1, grid.nx, grid.nx * grid.ny};
    Penalty penalty = {0.0f, 0.0f};
    TRIO_UNROLL for (int k = 0; k < 6; k++) {
        const int axis = k / 2, side = k % 2 ? 1 : -1, other = voxel + side * strides[axis];
        if (index[axis] + side < 0 || index[axis] + side >= sizes[axis] || !(sensitivity[other] > 0.0f)) continue;
        add_neighbour(penalty, image[voxel], image[other], root(sensitivity[voxel] * sensitivity[other]));
    }
    return penalty;
}

// `back` is the back projection of each event's 1 / expectation. With no penalty this is image x back / sensitivity.
// With one it is a step up the gradient, damped by twice the curvature since the neighbours move too.
TRIO_FN float updated(const float *image, const float *sensitivity, float back, const Update &step, int x, int y, int z) {
    const int voxel = (z * step.grid.ny + y) * step.grid.nx + x;
    const float value = image[voxel], chance = sensitivity[voxel];
    if (!(chance > 0.0f)) return 0.0f;
    if (step.strength == 0.0f) return greater(value * (step.scale * back) * inv(chance), step.floor);
    const Penalty penalty = penalty_at(image, sensitivity, step.grid, voxel, {x, y, z});
    const float rise = step.scale * back - chance - step.strength * penalty.slope;
    const float factor = 1.0f + rise * inv(chance + 2.0f * step.strength * value * penalty.curvature);
    return greater(value * greater(factor, 0.1f), step.floor);
}

}  // namespace trio
