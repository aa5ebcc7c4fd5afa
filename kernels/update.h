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

template <class F> struct Penalty { F slope, curvature; };

// Of weight (a - b)^2 / (a + b + gamma |a - b|), as a changes.
template <class F> TRIO_FN void add_neighbour(Penalty<F> &penalty, F a, F b, F weight) {
    const F edge = EDGE_GAMMA * magnitude(a - b), per = inv(a + b + edge);
    penalty.slope = penalty.slope + weight * ((a - b) * per) * ((edge + a + 3.0f * b) * per);
    penalty.curvature = penalty.curvature + weight * 8.0f * (b * per) * (b * per) * per;
}

// Neighbours are weighted by their sensitivities, so that the smoothing is alike everywhere.
template <class F, class Read>
TRIO_FN Penalty<F> penalty_at(const float *image, const float *sensitivity, Grid grid, const int (&index)[3], Read read) {
    const int sizes[3] = {grid.nx, grid.ny, grid.nz}, strides[3] = {1, grid.nx, grid.nx * grid.ny};
    Penalty<F> penalty = {0.0f, 0.0f};
    TRIO_UNROLL for (int k = 0; k < 6; k++) {
        const int axis = k / 2, side = k % 2 ? 1 : -1, away = side * strides[axis];
        if (index[axis] + side < 0 || index[axis] + side >= sizes[axis]) continue;
        add_neighbour<F>(penalty, read(image), read(image + away), root(read(sensitivity) * read(sensitivity + away)));
    }
    return penalty;
}

// `back` is the back projection of each event's 1 / expectation. With no penalty this is image x back / sensitivity.
// With one it is a step up the gradient, damped by twice the curvature since the neighbours move too.
// read(pointer) gives a voxel, or a run of them along x that reaches neither end of its line.
template <class F, class Read>
TRIO_FN F updated(const float *image, const float *sensitivity, F back, const Update &step, int x, int y, int z, Read read) {
    const int voxel = (z * step.grid.ny + y) * step.grid.nx + x;
    const F value = read(image + voxel), chance = read(sensitivity + voxel);
    if (!any(chance > 0.0f)) return 0.0f;
    F next = value * (step.scale * back) * inv(chance);
    if (step.strength != 0.0f) {
        const Penalty<F> penalty = penalty_at<F>(image + voxel, sensitivity + voxel, step.grid, {x, y, z}, read);
        const F rise = step.scale * back - chance - step.strength * penalty.slope;
        next = value * greater(1.0f + rise * inv(chance + 2.0f * step.strength * value * penalty.curvature), F(0.1f));
    }
    return pick(chance > 0.0f, greater(next, F(step.floor)), F(0.0f));
}

TRIO_FN float updated(const float *image, const float *sensitivity, float back, const Update &step, int x, int y, int z) {
    return updated<float>(image, sensitivity, back, step, x, y, z, [](const float *voxel) { return *voxel; });
}

}  // namespace trio
