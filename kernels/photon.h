// A photon on its way, and the random numbers that are its own.
#pragma once
#include "random.h"

namespace trio {

constexpr int MOST_STEPS = 4096;    // of one photon, those with no effect included
constexpr float NOT_CLEAN = 1e3f;   // a share per keV that no clean photon has

template <class F> struct Ray { Vec3<F> direction; F energy_kev; };  // no energy, no photon

template <class F> struct Photon {
    Vec3<F> at, direction;
    F energy_kev, path_mm;
    F share_per_kev;  // one over its first energy, while it has not scattered outside the crystals
    F lineage, step;  // 1 to 3 for a decay's own photons; for a radiated one, its parent's lineage and step
};

TRIO_MATH Photon<F> emitted(Vec3<F> at, Ray<F> ray, int number, bool can_be_clean) {
    const F share_per_kev = can_be_clean ? inv(ray.energy_kev + 1e-20f) : F(NOT_CLEAN);
    return {at, ray.direction, ray.energy_kev, 0.0f, share_per_kev, number + 1.0f, 0.0f};
}

TRIO_MATH Photon<F> radiated_by(const Photon<F> &parent, Ray<F> ray) {
    const F lineage = parent.lineage * (float)MOST_STEPS + parent.step;
    return {parent.at, ray.direction, ray.energy_kev, parent.path_mm, parent.share_per_kev, lineage, 0.0f};
}

TRIO_MATH auto is_radiated(const Photon<F> &photon) { return photon.lineage > 3.0f; }

enum Draw { FLIGHT, FATE, ANGLES, HEADING, RADIATION, DRAWS = 8 };  // of one step

// They do not depend on the order in which photons are followed.
template <class F, class U> TRIO_FN Vec2<F> draw(const Stream<F, U> &stream, const Photon<F> &photon, Draw which) {
    return draw(stream, (U)((whole(photon.lineage) * MOST_STEPS + whole(photon.step)) * (int)DRAWS + (int)which));
}

}  // namespace trio
