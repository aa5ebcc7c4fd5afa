// What a photon flies through: a body among crystals, and their cross sections.
#pragma once
#include "crystals.h"

namespace trio {

constexpr float ELECTRON_KEV = TOTAL_KEV / 2;

// `tables` holds these, end to end, as trio_gpu/physics/materials.py makes them.
constexpr int ENERGIES = 2048;  // an entry for each whole keV
constexpr int QUANTILES = 256;
constexpr float SCATTER_STEP_KEV = ELECTRON_KEV / 64;
constexpr int COSINES = 256 * (QUANTILES + 1);  // quantiles of an angle's cosine, for each step of energy
enum Table {
    CRYSTAL_COMPTON = 0 * ENERGIES,    // these four are in 1/mm, and each includes the one before
    CRYSTAL_SCATTER = 1 * ENERGIES,    // with Rayleigh scattering
    CRYSTAL_NOT_ENDED = 2 * ENERGIES,  // with the absorption that gives a K X-ray
    CRYSTAL_TOTAL = 3 * ENERGIES,
    BODY_MOST = 4 * ENERGIES,          // 1/mm, in the densest voxel
    WATER_COMPTON = 5 * ENERGIES,      // these six are over the total mu at 511 keV
    WATER_RAYLEIGH = 6 * ENERGIES,
    WATER_PHOTO = 7 * ENERGIES,
    BONE_MORE_RAYLEIGH = 8 * ENERGIES,
    BONE_MORE_PHOTO = 9 * ENERGIES,
    WATER_STOPPING = 10 * ENERGIES,    // an electron's, in keV per mm of its straight track
    ELECTRON_TRACK_MM = 11 * ENERGIES,
    BETA_KEV = 12 * ENERGIES,          // quantiles of Lu-176's beta spectrum
    K_LINE_KEV = BETA_KEV + QUANTILES + 1,  // the crystal's K lines, each as often as it is likely
    L_SHELL_KEV = K_LINE_KEV + QUANTILES,   // one number: the binding energy that an absorption leaves in the atom
    COMPTON_COSINE = L_SHELL_KEV + 1,
    CRYSTAL_RAYLEIGH_COSINE = COMPTON_COSINE + COSINES,
    WATER_RAYLEIGH_COSINE = CRYSTAL_RAYLEIGH_COSINE + COSINES,
};

// The same layout as WORLD in trio_gpu/backends/world.py.
struct World {
    Detector detector;
    float reflector_per_mm;  // its mu at 511 keV
    float radiated_per_kev;  // the share of its energy that an electron radiates in a crystal, over that energy
    float body_x_mm, body_y_mm, body_radius_mm, body_low_mm, body_high_mm;  // a cylinder that holds the body
    float body_per_mm;                    // its mu at 511 keV, where there is no map
    float soft_per_mm, bone_per_mm;       // between these, tissue turns to bone
    float to_voxel[12];                   // the rows of the matrix from mm to the map's indices, plus a half
    int map_x, map_y, map_z;              // 0 where there is no map
};

struct Scene { const World &world; const float *tables, *geometry, *map; };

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

// A ray meets the crystals' envelope on this side of the bore and on the far one, and the body anywhere on the way.
// Any of the three may be empty.
template <class F> struct Route { Span<F> near, far, body; };

TRIO_MATH Route<F> route_of(const Scene &scene, Vec3<F> at, Vec3<F> direction) {
    const World &world = scene.world;
    const Detector &detector = world.detector;
    const Vec2<F> flat = {direction.x, direction.y}, here = {at.x - detector.centre_mm[0], at.y - detector.centre_mm[1]};
    const F per_slope2 = inv(dot(flat, flat) + 1e-12f);
    const F per_rise = inv(pick(magnitude(direction.z) < 1e-9f, F(1e-9f), direction.z));
    const Span<F> bore = within_radius(here, flat, per_slope2, detector.inner_radius_mm);
    Span<F> envelope = within_planes(at.z - detector.centre_mm[2], per_rise, -detector.half_length_mm, detector.half_length_mm);
    envelope = overlap(envelope, within_radius(here, flat, per_slope2, detector.outer_radius_mm));
    envelope.from = greater(envelope.from, clearance_mm(detector, scene.geometry, at));
    const Vec2<F> off_body = {at.x - world.body_x_mm, at.y - world.body_y_mm};
    const Span<F> body = overlap(within_radius(off_body, flat, per_slope2, world.body_radius_mm),
                                 within_planes(at.z, per_rise, world.body_low_mm, world.body_high_mm));
    return {{envelope.from, lesser(envelope.to, bore.from)}, {greater(envelope.from, bore.to), envelope.to}, body};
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

TRIO_MATH F bone_share(const World &world, F mu) {
    return clamp((mu - world.soft_per_mm) * inv(world.bone_per_mm - world.soft_per_mm), F(0.0f), F(1.0f));
}

// The value at the share `random` of a row of quantiles, which starts `row` entries into the table.
TRIO_MATH F quantile(const float *table, F row, F random) {
    F place = random * (float)QUANTILES, below = rounded_down(place);
    auto entry = whole(row + below);
    F low = look_up(table, entry);
    return low + (place - below) * (look_up(table + 1, entry) - low);
}

}  // namespace trio
