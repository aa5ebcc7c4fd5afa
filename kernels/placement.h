// Where each photon really was, beside the place that its hit gives. trio_gpu/physics/readout.py makes the tables.
#pragma once
#include "crystals.h"

namespace trio {

constexpr int RESPONSE_KEV = 640;
enum Response { MEAN_DEPTH = 0, DEPTH_VARIANCE = RESPONSE_KEV, SCATTER_VARIANCE = 2 * RESPONSE_KEV };

// A hit this near its crystal's mid-plane was put there by the readout. A ring may stand in for flat blocks.
constexpr float CENTRED_MM = 0.3f, CENTRED_SHARE_IN_RING = 0.075f;

// The same layout as SETTINGS in trio_gpu/backends/settings.py.
struct Settings {
    Detector detector;
    float time_sigma_mm;  // c sigma_t, at 511 keV
    float timing_power;
    float energy_weight;  // 1 / eta
    float time_limit_ps;  // from here on, the input's floating-point times are too coarse
    float hopeless_cost;  // a search that cannot get below this is given up
    int block_readout;    // else a hit is uniform within its crystal, as in the paper
    int iterations;
    int integer_times;
};

struct Setup { const Settings &settings; const float *geometry, *response; };

// What the covariance needs again: each hit's array, and 1 if the event's hits were moved or else 0.
template <class F> struct Placement { F array[3], moved; };

TRIO_MATH F response_at(const Setup &setup, Response table, F energy_kev) {
    return look_up(setup.response + table, whole(clamp(energy_kev, F(0.0f), F(RESPONSE_KEV - 1.0f))));
}

TRIO_FN bool are_alike(const Detector &detector) { return detector.half_crystal_mm[0] > 0.0f; }

TRIO_MATH Vec3<F> depth_axis(const Detector &detector, const Array<F> &array, Vec3<F> at) {
    if (!are_alike(detector)) return three_fields(array, AXES);
    if (detector.cells[0]) return {field(array, AXES), field(array, AXES + 1), 0.0f};
    const F x = pick(at.x * at.x + at.y * at.y > 0.0f, at.x, F(1.0f)), scale = inv_sqrt(x * x + at.y * at.y);
    return {scale * x, scale * at.y, 0.0f};
}

// If all three hits lie at mid-depth, moves each to the mean depth of photons of its energy. Other hits, such as a
// simulation's exact ones, already tell their depth.
TRIO_MATH Placement<F> place_hits(Hit<F> (&hit)[3], const Setup &setup) {
    const Detector &detector = setup.settings.detector;
    Placement<F> placement = {{0.0f, 0.0f, 0.0f}, 0.0f};
    if (!setup.settings.block_readout) return placement;
    Vec3<F> move[3];
    placement.moved = 1.0f;
    EACH_HIT(i) {
        if (detector.cells[0]) placement.array[i] = look_up(setup.geometry + detector.array_of_cell, cell_at(detector, hit[i].at));
        const Array<F> array = array_numbered(detector, setup.geometry, placement.array[i]);
        const Vec3<F> axis = depth_axis(detector, array, hit[i].at);
        const F depth = 2.0f * (are_alike(detector) ? F(detector.half_crystal_mm[0]) : field(array, CRYSTAL_HALF));
        const F middle = detector.cells[0] ? field(array, MIDDLE) : F(middle_radius_mm(detector));
        const F centred = detector.cells[0] ? F(CENTRED_MM) : CENTRED_SHARE_IN_RING * depth;
        placement.moved = pick(magnitude(dot(axis, hit[i].at) - middle) < centred, placement.moved, F(0.0f));
        move[i] = (depth * response_at(setup, MEAN_DEPTH, hit[i].energy_kev)) * axis;
    }
    EACH_HIT(i) hit[i].at = pick(placement.moved > 0.0f, hit[i].at + move[i], hit[i].at);
    return placement;
}

// A hit's error along its crystal's depth, width and height: each axis, one standard deviation long.
template <class F> struct Spread { Vec3<F> sigma[3]; };

TRIO_MATH Spread<F> spread_of(const Setup &setup, Vec3<F> at, F energy_kev, F array_number, F moved) {
    const Detector &detector = setup.settings.detector;
    const Array<F> array = array_numbered(detector, setup.geometry, array_number);
    const Vec3<F> depth = depth_axis(detector, array, at);
    Vec3<F> height = {0.0f, 0.0f, 1.0f}, half = half_crystal<F>(detector);
    if (!are_alike(detector)) height = three_fields(array, AXES + 6), half = three_fields(array, CRYSTAL_HALF);
    Vec3<F> sigma = F(0.57735027f) * half;  // of a uniform distribution
    if (setup.settings.block_readout) {
        const F scatter = moved * response_at(setup, SCATTER_VARIANCE, energy_kev);
        const F deep = pick(moved > 0.0f, response_at(setup, DEPTH_VARIANCE, energy_kev), F(1.0f / 12));
        auto widened = [&](F variance) { return (variance + scatter) * inv_sqrt(variance + scatter + 1e-12f); };
        sigma = {widened(4.0f * deep * half.x * half.x), widened(sigma.y * sigma.y), widened(sigma.z * sigma.z)};
    }
    return {{sigma.x * depth, sigma.y * cross(height, depth), sigma.z * height}};
}

}  // namespace trio
