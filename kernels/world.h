// What a photon flies through: a body within a ring of crystals, and their cross sections.
#pragma once
#include "functions.h"
#include "random.h"

namespace trio {

constexpr float ELECTRON_KEV = TOTAL_KEV / 2;

// `tables` holds these, end to end, as trio_gpu/physics/materials.py makes them.
constexpr int ENERGIES = 640;  // an entry for each whole keV
constexpr int QUANTILES = 256;
constexpr float SCATTER_STEP_KEV = ELECTRON_KEV / 64;
enum Table {
    CRYSTAL_TOTAL = 0 * ENERGIES,    // 1/mm
    CRYSTAL_COMPTON = 1 * ENERGIES,
    BODY_MOST = 2 * ENERGIES,        // 1/mm, in the densest voxel
    WATER_COMPTON = 3 * ENERGIES,    // these three are over the total at 511 keV
    WATER_PHOTO = 4 * ENERGIES,
    BONE_MORE_PHOTO = 5 * ENERGIES,
    BETA_KEV = 6 * ENERGIES,         // quantiles of Lu-176's beta spectrum
    SCATTER_COSINE = BETA_KEV + QUANTILES + 1,  // quantiles of Klein-Nishina, for each energy
};

// The same layout as WORLD in trio_gpu/backends/world.py.
struct World {
    float radius_mm, outer_radius_mm, half_length_mm;
    float crystals_per_ring, rings, block_around, block_along;
    float body_x_mm, body_y_mm, body_radius_mm, body_low_mm, body_high_mm;  // a cylinder that holds the body
    float body_per_mm;                    // its mu at 511 keV, where there is no map
    float soft_per_mm, bone_per_mm;       // between these, tissue turns to bone
    float to_voxel[12];                   // the rows of the matrix from mm to the map's indices, plus a half
    int map_x, map_y, map_z;              // 0 where there is no map
};

template <class F> struct Span { F from, to; };  // along a ray

TRIO_MATH Span<F> overlap(Span<F> a, Span<F> b) { return {greater(a.from, b.from), lesser(a.to, b.to)}; }
TRIO_MATH F length(Span<F> span) { return greater(span.to - span.from, F(0.0f)); }

// Within an endless cylinder. A ray that misses gets the empty span at its closest approach.
TRIO_MATH Span<F> within_radius(Vec2<F> at, Vec2<F> direction, F per_slope2, float radius) {
    F closest = -dot(at, direction) * per_slope2;
    F half = root(greater(closest * closest + (radius * radius - dot(at, at)) * per_slope2, F(0.0f)));
    return {closest - half, closest + half};
}

// Between two planes across the axis, and not behind the photon.
TRIO_MATH Span<F> within_planes(F z, F per_rise, float low, float high) {
    F a = (low - z) * per_rise, b = (high - z) * per_rise;
    return {greater(lesser(a, b), F(0.0f)), greater(a, b)};
}

// A ray meets crystals, the body and crystals again, in that order. Any of the three may be empty.
template <class F> struct Route { Span<F> near, body, far; };

TRIO_MATH Route<F> route_of(const World &world, Vec3<F> at, Vec3<F> direction) {
    Vec2<F> flat = {direction.x, direction.y}, here = {at.x, at.y};
    F per_slope2 = inv(dot(flat, flat) + 1e-12f);
    F per_rise = inv(pick(magnitude(direction.z) < 1e-9f, F(1e-9f), direction.z));
    Span<F> bore = within_radius(here, flat, per_slope2, world.radius_mm);
    Span<F> ring = within_planes(at.z, per_rise, -world.half_length_mm, world.half_length_mm);
    ring.to = lesser(ring.to, within_radius(here, flat, per_slope2, world.outer_radius_mm).to);
    Span<F> body = within_radius(here - Vec2<F>{world.body_x_mm, world.body_y_mm}, flat, per_slope2, world.body_radius_mm);
    body = overlap(overlap(body, bore), within_planes(at.z, per_rise, world.body_low_mm, world.body_high_mm));
    return {{ring.from, lesser(ring.to, bore.from)}, body, {greater(ring.from, bore.to), ring.to}};
}

// The body's mu at 511 keV, in 1/mm.
template <class F, class M> TRIO_FN F body_mu(const World &world, const float *map, Vec3<F> at, M wanted) {
    if (!world.map_x) return world.body_per_mm;
    const int sizes[3] = {world.map_x, world.map_y, world.map_z};
    auto voxel = whole(F(0.0f));
    TRIO_UNROLL for (int axis = 0; axis < 3; axis++) {
        const float *row = world.to_voxel + 4 * axis;
        F index = row[0] * at.x + row[1] * at.y + row[2] * at.z + row[3];
        wanted = wanted & (index > 0.0f) & (index < (float)sizes[axis]);
        voxel = voxel * sizes[axis] + whole(clamp(index, F(0.0f), F(sizes[axis] - 1.0f)));
    }
    return pick(wanted, look_up(map, voxel), F(0.0f));
}

// The value at the share `random` of a row of quantiles, which starts `row` entries into the table.
TRIO_MATH F quantile(const float *table, F row, F random) {
    F place = random * (float)QUANTILES, below = rounded_down(place);
    auto entry = whole(row + below);
    F low = look_up(table, entry);
    return low + (place - below) * (look_up(table + 1, entry) - low);
}

// A crystal, and the block that reads it out, each numbered around the ring and along it.
template <class F> struct Crystal { F around, along, block_around, block_along; };

TRIO_MATH Crystal<F> crystal_at(const World &world, Vec3<F> at) {
    F around = turn_of(at.x, at.y) * world.crystals_per_ring;
    F along = (at.z + world.half_length_mm) * (0.5f * world.rings * inv(world.half_length_mm));
    around = rounded_down(clamp(around, F(0.0f), F(world.crystals_per_ring - 1)));
    along = rounded_down(clamp(along, F(0.0f), F(world.rings - 1)));
    return {around, along, rounded_down((around + 0.5f) * inv(world.block_around)),
            rounded_down((along + 0.5f) * inv(world.block_along))};
}

}  // namespace trio
