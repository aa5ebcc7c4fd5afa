// One decay in, its deposits in the crystals out. A lane is a decay. Both drivers call `follow_decay`.
#pragma once
#include "emission.h"

namespace trio {

constexpr int MOST_STEPS = 4000;        // of one photon, the virtual ones in a map included
constexpr float ABSORBED_KEV = 10.0f;   // a softer photon stops where it is
constexpr float SPOILT = 1e3f;          // a share per keV that no clean photon has

// Calls deposit(lanes, place, energy, time, share) for each interaction in a crystal.
// Returns the energy that stayed in the body or left the scanner.
template <class F, class U, class Sink>
TRIO_FN F follow_photon(const World &world, const float *tables, const float *map, const Stream<F, U> &stream,
                        unsigned first_draw, Vec3<F> at, Ray<F> ray, F share_per_kev, Sink deposit) {
    F path_mm = 0.0f, lost_kev = 0.0f;
    TRIO_ROLLED for (int step = 0; step < MOST_STEPS && any(ray.energy_kev > 0.0f); step++) {
        const Vec2<F> fate = draw(stream, first_draw + 2 * step);
        const auto entry = whole(ray.energy_kev + 0.5f);
        const F crystal_mu = look_up(tables + CRYSTAL_TOTAL, entry), most_mu = look_up(tables + BODY_MOST, entry);

        // The free path, in mean free paths, is spent on the three stretches in turn.
        const Route<F> route = route_of(world, at, ray.direction);
        const F in_near = -logarithm(fate.x), in_body = in_near - crystal_mu * length(route.near);
        const F in_far = in_body - most_mu * length(route.body);
        const auto alive = ray.energy_kev > 0.0f, stops = in_far < crystal_mu * length(route.far);
        const auto stops_near = in_body < 0.0f;
        const auto body = alive & !stops_near & (in_far < 0.0f);
        const auto crystal = alive & stops & !body;
        const F mu = pick(body, most_mu, crystal_mu);
        const F start = pick(stops_near, route.near.from, pick(body, route.body.from, route.far.from));
        const F flight = pick(body | crystal, start + pick(stops_near, in_near, pick(body, in_body, in_far)) * inv(mu), F(0.0f));
        at = at + flight * ray.direction, path_mm = path_mm + flight;

        // Woodcock tracking: what the local mu leaves of the densest voxel's is a step with no effect.
        F compton = look_up(tables + CRYSTAL_COMPTON, entry), total = crystal_mu;
        if (any(body)) {
            const F local = body_mu(world, map, at, body);
            compton = pick(body, local * look_up(tables + WATER_COMPTON, entry), compton);
            total = mu;
            if (world.map_x) {
                const F bone = clamp((local - world.soft_per_mm) * inv(world.bone_per_mm - world.soft_per_mm), F(0.0f), F(1.0f));
                const F photo = look_up(tables + WATER_PHOTO, entry) + bone * look_up(tables + BONE_MORE_PHOTO, entry);
                total = pick(body, compton + local * photo, total);
            }
        }
        const auto scatters = (body | crystal) & (fate.y * mu < compton), passes = body & !(fate.y * mu < total);

        F kept_kev = pick(passes, ray.energy_kev, F(0.0f));
        if (any(scatters)) {
            const Vec2<F> angles = draw(stream, first_draw + 2 * step + 1);
            const F row = rounded_down(ray.energy_kev * (1 / SCATTER_STEP_KEV) + 0.5f) * (QUANTILES + 1.0f);
            const F cosine = quantile(tables + SCATTER_COSINE, row, angles.x);
            const F after_kev = ray.energy_kev * inv(1.0f + ray.energy_kev * (1 / ELECTRON_KEV) * (1.0f - cosine));
            const F sine = root(greater(1.0f - cosine * cosine, F(0.0f)));
            ray.direction = pick(scatters, bent(ray.direction, cosine, sine, on_circle(angles.y)), ray.direction);
            kept_kev = pick(scatters & (after_kev > ABSORBED_KEV), after_kev, kept_kev);
        }
        const F given_kev = ray.energy_kev - kept_kev;
        if (any(crystal)) deposit(crystal, at, given_kev, path_mm * (1 / LIGHT_MM_PER_PS), given_kev * share_per_kev);
        lost_kev = lost_kev + pick(crystal, F(0.0f), given_kev);
        share_per_kev = pick(body & scatters, F(SPOILT), share_per_kev);
        ray.energy_kev = kept_kev;
    }
    return lost_kev + ray.energy_kev;
}

// `rays` is room for three. Returns the energy that no crystal got.
template <class F, class U, class Sink>
TRIO_FN F follow_decay(const World &world, const float *tables, const float *map, int kind, const Stream<F, U> &stream,
                       Vec3<F> at, Ray<F> *rays, Sink deposit) {
    if (kind == TWO_PHOTONS) two_photons(stream, rays);
    else if (kind == THREE_PHOTONS) three_photons(stream, rays);
    else {
        const F local_kev = lutetium(stream, tables, rays);
        deposit(local_kev > 0.0f, at, local_kev, F(0.0f), F(SPOILT));
    }
    F lost_kev = 0.0f;
    TRIO_ROLLED for (int photon = 0; photon < (kind == TWO_PHOTONS ? 2 : 3); photon++) {
        const Ray<F> ray = fetch(rays[photon]);
        const F share_per_kev = kind == LUTETIUM ? F(SPOILT) : inv(ray.energy_kev + 1e-20f);
        const unsigned first_draw = 2 * MOST_STEPS * (photon + 1);
        lost_kev = lost_kev + follow_photon(world, tables, map, stream, first_draw, at, ray, share_per_kev, deposit);
    }
    return lost_kev;
}

}  // namespace trio
