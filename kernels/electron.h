// The electron that a photon frees in a crystal. It may radiate, and it may leave the crystal.
// trio_gpu/physics/electrons.py gives its track's length and its stopping power.
#pragma once
#include "emission.h"

namespace trio {

constexpr float SOFTEST_RADIATED_KEV = 40.0f;  // softer bremsstrahlung is absorbed within about the electron's range
constexpr float LANDING_MM = 0.01f;            // beyond a gap, the next crystal is sought this much further on

// Kramers' spectrum of a thick target: dN/dk = 2 Y (E - k) / (E k), where the share Y = E radiated_per_kev of the
// energy is radiated. k is drawn from 1 / k, and kept by the rest of that law. Returns zero if there is no photon.
TRIO_MATH F bremsstrahlung_kev(const World &world, F electron_kev, Vec2<F> random) {
    const F span = logarithm(greater(electron_kev * (1 / SOFTEST_RADIATED_KEV), F(1.0f)));
    const F photon_kev = SOFTEST_RADIATED_KEV * exponential(random.x * span);
    const F chance = 2.0f * world.radiated_per_kev * span * (electron_kev - photon_kev);
    return pick(random.y < chance, photon_kev, F(0.0f));
}

// Its winding path is taken as a straight track in any direction. The range grows about as the energy squared.
// `bound_kev` stays in the atom.
template <class F, class U, class M, class Sink>
TRIO_FN void stop_electron(const Scene &scene, const Stream<F, U> &stream, const Photon<F> &photon, const Site<F> &site,
                           M lanes, F energy_kev, F bound_kev, Sink &sink) {
    const World &world = scene.world;
    const Vec3<F> heading = isotropic(draw(stream, photon, HEADING));
    const WayOut<F> way = way_out(world.detector, scene.geometry, site, photon.at, heading);
    const F radiated_kev = bremsstrahlung_kev(world, energy_kev, draw(stream, photon, RADIATION));
    const M radiates = lanes & (radiated_kev > 0.0f) & !is_radiated(photon);
    if (any(radiates)) sink.radiate(radiates, radiated_by(photon, Ray<F>{heading, radiated_kev}));
    energy_kev = pick(radiates, energy_kev - radiated_kev, energy_kev);

    const F track_mm = look_up(scene.tables + ELECTRON_TRACK_MM, whole(energy_kev + 0.5f));
    const F range_left = clamp(1.0f - way.to_surface_mm * inv(track_mm), F(0.0f), F(1.0f));
    const F escaped_kev = energy_kev * root(range_left), stayed_kev = bound_kev + energy_kev - escaped_kev;
    const F time_ps = photon.path_mm * (1 / LIGHT_MM_PER_PS);
    sink.deposit(lanes, site, stayed_kev, time_ps, stayed_kev * photon.share_per_kev);
    const M escapes = lanes & (escaped_kev > 0.0f);
    if (!any(escapes)) return;

    const F stopping = world.reflector_per_mm * look_up(scene.tables + WATER_STOPPING, whole(escaped_kev + 0.5f));
    const F landed_kev = escaped_kev - stopping * way.across_gap_mm;
    const Vec3<F> landing = photon.at + (way.to_surface_mm + way.across_gap_mm + LANDING_MM) * heading;
    const Site<F> next = site_at(world.detector, scene.geometry, landing, escapes);
    const M lands = escapes & (landed_kev > 0.0f) & (next.beyond_mm < 0.0f);
    sink.deposit(lands, next, landed_kev, time_ps, landed_kev * photon.share_per_kev);
    sink.lose(pick(escapes, escaped_kev - pick(lands, landed_kev, F(0.0f)), F(0.0f)));
}

}  // namespace trio
