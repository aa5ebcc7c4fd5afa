// The CPU drivers of the projector, with one SIMD lane per voxel, and of MLEM's update. Python gives them the threads.
//
// A footprint's lines are short and of random length, which a CPU predicts badly. So its lines are listed first, and then
// their runs of LANES voxels, and each list is gone through in one flat loop.
#include "cpu_lanes.h"
#include "update.h"

using namespace trio;

namespace {

// A weight is one long chain of products. Several runs go through it in step, so that none waits for its last result.
constexpr int AT_ONCE = 4;
struct Several {
    Lanes runs[AT_ONCE];

    Several(float all = 0.0f) { TRIO_UNROLL for (Lanes &run : runs) run = all; }
    template <class Each> static Several of(Each each) {
        Several found;
        TRIO_UNROLL for (int k = 0; k < AT_ONCE; k++) found.runs[k] = each(k);
        return found;
    }
};
TRIO_FN Several operator+(Several a, Several b) { return Several::of([&](int k) { return a.runs[k] + b.runs[k]; }); }
TRIO_FN Several operator-(Several a, Several b) { return Several::of([&](int k) { return a.runs[k] - b.runs[k]; }); }
TRIO_FN Several operator*(Several a, Several b) { return Several::of([&](int k) { return a.runs[k] * b.runs[k]; }); }
TRIO_FN Several greater(Several a, Several b) { return Several::of([&](int k) { return trio::greater(a.runs[k], b.runs[k]); }); }

constexpr int AHEAD = 12;  // runs

// Each list is `room` long. A run has its first voxel, that voxel's way from the line's middle in sigmas, the line's q,
// and the voxels that the line has from there on.
struct Runs {
    float *line_z, *line_y, *voxel, *sx, *q, *left, *weights;
    int room, size;

    Runs(float *scratch, int room)
        : line_z(scratch), line_y(line_z + room), voxel(line_y + room), sx(voxel + room), q(sx + room), left(q + room),
          weights(left + room), room(room), size(0) {}

    void add(unsigned bits, Unsigneds first, Lanes from_middle, Lanes used, Lanes voxels) {
        store(voxel + size, packed(bits, from_bits(first))), store(sx + size, packed(bits, from_middle));
        store(q + size, packed(bits, used)), store(left + size, packed(bits, voxels));
        size += __builtin_popcount(bits);
    }

    // The first run of each line, and then for each run the one that follows it.
    void list(const Footprint &g, Grid grid, int lines) {
        const float per_sigma = inv(g.sigma_x);
        size = 0;
        for (int k = 0; k < lines; k += LANES) {
            const Lanes z = load(line_z + k), y = load(line_y + k);
            const Stretch<Lanes> along = voxels_in(g, grid, z, lines_in(g, grid, z), y);
            const Lanes x = rounded_down(along.begin), voxels = rounded_down(along.end) - x;
            const Unsigneds first = (Unsigneds)((whole(z) * grid.ny + whole(y)) * grid.nx + whole(x));
            add(lane_bits(voxels > 0.0f) & first_lanes(lines - k), first, (x - along.middle) * per_sigma, along.q, voxels);
        }
        for (int k = 0; k < size;) {
            const int count = size - k < LANES ? size - k : LANES;
            const Lanes voxels = load(left + k) - (float)LANES;
            const unsigned go_on = lane_bits(voxels > 0.0f) & first_lanes(count);
            add(go_on, bits_of(load(voxel + k)) + LANES, load(sx + k) + LANES * per_sigma, load(q + k), voxels);
            k += count;
        }
    }

    template <class Visit> void weigh(const Footprint &g, Visit visit) const {
        const Lanes lane = load(COUNTING), further = lane * inv(g.sigma_x);
        auto used_up = [&](int k) { return q[k] + (further + sx[k]) * (further + sx[k]); };
        auto within = [&](int k, Lanes weight) { return pick(lane < left[k], weight, Lanes(0.0f)); };
        int k = 0;
        for (; k + AT_ONCE <= size; k += AT_ONCE) {
            const Several weight = gaussian(Several::of([&](int more) { return used_up(k + more); }));
            TRIO_UNROLL for (int more = 0; more < AT_ONCE; more++) visit(k + more, within(k + more, weight.runs[more]));
        }
        for (; k < size; k++) visit(k, within(k, gaussian(used_up(k))));
    }

    int voxel_of(int run) const { return (int)bits_of(voxel[run]); }

    // A run a little beyond the list's ends gives any address, which does no harm.
    void prefetch(const float *volume, int run) const {
        __builtin_prefetch(volume + voxel_of(run)), __builtin_prefetch(volume + voxel_of(run) + LANES - 1);
    }
};

// Fills `runs` and calls use(), as often as the footprint needs. Returns how often that was.
template <class Use> TRIO_FN int walk(const Footprint &g, Grid grid, Runs &runs, Use use) {
    const Lanes lane = load(COUNTING);
    const int longest = (int)lesser(2 * reach(0.0f, g.sigma_x) + 2, (float)grid.nx) / LANES + 1;  // in runs
    const int most_lines = runs.room / longest - 2 * LANES;
    const Stretch<float> planes = stretch(g.z, 0.0f, g.sigma_z, grid.nz);
    int lines = 0, fillings = 0;
    auto flush = [&] { runs.list(g, grid, lines), use(), lines = 0, fillings++; };
    for (int z = (int)planes.begin; z < (int)planes.end; z += LANES) {
        const Stretch<Lanes> across = lines_in<Lanes>(g, grid, lane + (float)z);
        float begin[LANES], end[LANES];
        store(begin, across.begin), store(end, across.end);
        for (int k = 0; k < LANES && z + k < (int)planes.end; k++) {
            for (int y = (int)begin[k], last = (int)end[k]; y < last; y += 2 * LANES) {
                if (lines > most_lines - 2 * LANES) flush();
                TRIO_UNROLL for (int more = 0; more < 2 * LANES; more += LANES)
                    store(runs.line_z + lines + more, Lanes((float)(z + k))), store(runs.line_y + lines + more, lane + (float)(y + more));
                lines += last - y < 2 * LANES ? last - y : 2 * LANES;
            }
        }
    }
    flush();
    return fillings;
}

}  // namespace

// Projects events [begin, end) of n. An EM pass leaves their expectations in `values`. `slab` takes the back
// projection: it holds the planes from `first_plane` on, as far as these events reach. It and the image need 16 spare
// floats at their end. `scratch` has 22 times `room` floats, and `room` is at least 8 nx + 256.
extern "C" __attribute__((visibility("default"))) void trio_project(
    const float *rows, const float *image, float *values, float *slab, float *scratch, long long n, long long begin,
    long long end, int room, int nx, int ny, int nz, int first_plane, int pass) {
    Runs runs(scratch, room);
    float *const back = (float *)((size_t)slab - sizeof(float) * first_plane * ny * nx);  // where plane 0 would lie
    for (long long i = begin; i < end; i++) {
        const Footprint event = footprint(rows, n, i);
        int fillings = 0;
        if (pass != BACK) {
            Lanes sums = 0.0f;
            fillings = walk(event, {nx, ny, nz}, runs, [&] {
                const Runs listed = runs;
                Lanes partial = 0.0f;
                listed.weigh(event, [&](int run, Lanes weight) {
                    partial = partial + weight * load(image + listed.voxel_of(run));
                    store(listed.weights + run * LANES, weight);
                    listed.prefetch(image, run + AHEAD);
                });
                sums = sums + partial;
            });
            float parts[LANES], total = 0.0f;
            store(parts, sums);
            for (float part : parts) total += part;
            values[i] = pass == EM ? total + event.background : total;
        }
        if (pass == FORWARD) continue;
        const Lanes value = pass == EM ? em_weight(values[i]) : values[i];
        auto add = [&](int voxel, Lanes weight) { store(back + voxel, load(back + voxel) + weight * value); };
        if (fillings == 1) {
            const Runs listed = runs;
            for (int run = listed.size; run--;) {  // the last weights are still in the nearest cache
                listed.prefetch(back, run - AHEAD);
                add(listed.voxel_of(run), load(listed.weights + run * LANES));
            }
        } else {
            walk(event, {nx, ny, nz}, runs, [&] { runs.weigh(event, [&](int run, Lanes weight) { add(runs.voxel_of(run), weight); }); });
        }
    }
}

// Updates the planes [begin, end) of `image` into `next`.
extern "C" __attribute__((visibility("default"))) void trio_update(
    const float *image, const float *sensitivity, const float *back, float *next, int begin, int end, const Update *given) {
    const Update step = *given;
    const int nx = step.grid.nx, last_run = nx - 1 - LANES;
    for (int z = begin, line = begin * step.grid.ny * nx; z < end; z++) {
        for (int y = 0; y < step.grid.ny; y++, line += nx) {
            for (int x = 0; x < nx; x += last_run > 0 ? nx - 1 : 1) next[line + x] = updated(image, sensitivity, back[line + x], step, x, y, z);
            for (int from = 1; from < nx - 1 && last_run > 0; from += LANES) {
                const int x = from < last_run ? from : last_run;
                const auto read = [](const float *voxels) { return load(voxels); };
                store(next + line + x, updated<Lanes>(image, sensitivity, read(back + line + x), step, x, y, z, read));
            }
        }
    }
}
