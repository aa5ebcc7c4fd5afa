// The CPU drivers of the projector, with one SIMD lane per voxel, and of MLEM's update. Python gives them the threads.
#include "cpu_lanes.h"
#include "update.h"

using namespace trio;

static const float COUNTING[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
constexpr int KEPT = 3072;  // runs of one event kept between the two halves of an EM pass

// Projects events [begin, end) of n. An EM pass leaves their expectations in `values`.
// Both volumes need 16 spare floats at their end.
extern "C" __attribute__((visibility("default"))) void trio_project(
    const float *rows, const float *image, float *values, float *back, long long n, long long begin, long long end,
    int nx, int ny, int nz, int pass) {
    const Lanes lane = load(COUNTING);
    Lanes kept_weight[KEPT];
    int kept_voxel[KEPT];
    for (long long i = begin; i < end; i++) {
        const Footprint event = footprint(rows, n, i);
        int runs = 0;
        if (pass != BACK) {
            Lanes partial = 0.0f;
            walk<LANES>(event, {nx, ny, nz}, lane, [&](int voxel, Lanes weight) {
                partial = partial + weight * load(image + voxel);
                if (runs < KEPT) kept_voxel[runs] = voxel, kept_weight[runs] = weight;
                runs++;
            });
            float parts[LANES], total = 0.0f;
            store(parts, partial);
            for (float part : parts) total += part;
            values[i] = pass == EM ? total + event.background : total;
        }
        if (pass == FORWARD) continue;
        const Lanes value = pass == EM ? em_weight(values[i]) : values[i];
        auto add = [&](int voxel, Lanes weight) { store(back + voxel, load(back + voxel) + weight * value); };
        if (pass == EM && runs <= KEPT) {
            for (int run = 0; run < runs; run++) add(kept_voxel[run], kept_weight[run]);
        } else {
            walk<LANES>(event, {nx, ny, nz}, lane, add);
        }
    }
}

// Updates the planes [begin, end) of `image` into `next`.
extern "C" __attribute__((visibility("default"))) void trio_update(
    const float *image, const float *sensitivity, const float *back, float *next, int begin, int end, const Update *given) {
    const Update step = *given;
    for (int z = begin, voxel = begin * step.grid.ny * step.grid.nx; z < end; z++)
        for (int y = 0; y < step.grid.ny; y++)
            for (int x = 0; x < step.grid.nx; x++, voxel++) next[voxel] = updated(image, sensitivity, back[voxel], step, x, y, z);
}
