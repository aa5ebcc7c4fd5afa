// One step of a photon: a flight, and what happens at its end. A lane is a photon. Both drivers call `step_photon`.
//
// A driver's sink takes what the step gives:
//   deposit(lanes, site, energy, time, share)   energy that a crystal got
//   lose(energy)                                energy that stayed in the body or a gap, or left the scanner
//   radiate(lanes, photon)                      a further photon to follow, which itself radiates none
#pragma once
#include "electron.h"

namespace trio {

constexpr float ABSORBED_KEV = 10.0f;  // a softer photon stops where it is
constexpr float WRAP_MM = 0.25f;       // within an array, reflector fills the gaps this far from each crystal

// Woodcock tracking: the crystals' envelope is taken to be all crystal, and the body's cylinder all of its densest
// voxel. What the matter at the flight's end lacks of that `mu` is a step with no effect.
template <class F> struct Flight { F length_mm, body_mu, crystal_mu; };  // the mu that did not end it is zero

TRIO_MATH Flight<F> fly(const Scene &scene, const Photon<F> &photon, Vec2<F> random) {
    const auto entry = whole(photon.energy_kev + 0.5f);
    const F crystal_mu = look_up(scene.tables + CRYSTAL_TOTAL, entry), body_mu = look_up(scene.tables + BODY_MOST, entry);
    const Route<F> route = route_of(scene, photon.at, photon.direction);
    const F in_near = -logarithm(random.x) * inv(crystal_mu), in_far = in_near - length(route.near);
    const F to_far = pick(in_far < length(route.far), route.far.from + in_far, F(NEVER));
    const F to_crystal = pick(in_far < 0.0f, route.near.from + in_near, to_far);
    const F in_body = -logarithm(random.y) * inv(body_mu + 1e-20f);
    const F to_body = pick(in_body < length(route.body), route.body.from + in_body, F(NEVER));
    const auto alive = (photon.energy_kev > 0.0f) & (photon.step < (float)MOST_STEPS);
    const auto body = alive & (to_body < to_crystal), crystal = alive & (to_crystal < NEVER) & !body;
    return {pick(body, to_body, pick(crystal, to_crystal, F(0.0f))), pick(body, body_mu, F(0.0f)), pick(crystal, crystal_mu, F(0.0f))};
}

// In 1/mm, each with those before it: Compton, Rayleigh, absorption that gives a K X-ray, and any other absorption.
template <class F> struct Chances { F compton, rayleigh, fluorescence, total; };

// Outside the crystals, matter is water of this `mu` at 511 keV, which turns to bone as it gets denser.
template <class F, class M> TRIO_FN Chances<F> chances_in(const Scene &scene, F energy_kev, M crystal, F mu, F bone) {
    const auto entry = whole(energy_kev + 0.5f);
    auto of = [&](int table) { return F(look_up(scene.tables + table, entry)); };
    Chances<F> found = {of(CRYSTAL_COMPTON), of(CRYSTAL_SCATTER), of(CRYSTAL_NOT_ENDED), of(CRYSTAL_TOTAL)};
    if (!any(!crystal)) return found;
    const F compton = mu * of(WATER_COMPTON), rayleigh = compton + mu * (of(WATER_RAYLEIGH) + bone * of(BONE_MORE_RAYLEIGH));
    const F total = rayleigh + mu * (of(WATER_PHOTO) + bone * of(BONE_MORE_PHOTO));
    return {pick(crystal, found.compton, compton), pick(crystal, found.rayleigh, rayleigh),
            pick(crystal, found.fluorescence, rayleigh), pick(crystal, found.total, total)};
}

// Turns the photon by an angle from the quantiles that start at `table`. Returns the angle's cosine.
template <class F, class M> TRIO_FN F scatter(const Scene &scene, Photon<F> &photon, M scatters, F table, Vec2<F> random) {
    const F row = table + rounded_down(photon.energy_kev * (1 / SCATTER_STEP_KEV) + 0.5f) * (QUANTILES + 1.0f);
    const F cosine = quantile(scene.tables, row, random.x), sine = root(greater(1.0f - cosine * cosine, F(0.0f)));
    photon.direction = pick(scatters, bent(photon.direction, cosine, sine, on_circle(random.y)), photon.direction);
    return cosine;
}

template <class F, class U, class Sink>
TRIO_FN void step_photon(const Scene &scene, const Stream<F, U> &stream, Photon<F> &photon, Sink &sink) {
    const World &world = scene.world;
    const Flight<F> flight = fly(scene, photon, draw(stream, photon, FLIGHT));
    photon.at = photon.at + flight.length_mm * photon.direction, photon.path_mm = photon.path_mm + flight.length_mm;

    const auto in_body = flight.body_mu > 0.0f, in_envelope = flight.crystal_mu > 0.0f;
    const Site<F> site = site_at(world.detector, scene.geometry, photon.at, in_envelope);
    const auto crystal = in_envelope & (site.beyond_mm < 0.0f);
    F mu = pick(in_envelope & (site.beyond_mm < WRAP_MM), F(world.reflector_per_mm), F(0.0f)), bone = 0.0f;
    if (any(in_body)) {
        mu = pick(in_body, body_mu(world, scene.map, photon.at, in_body), mu);
        bone = pick(in_body, bone_share(world, mu), bone);
    }
    const Chances<F> chance = chances_in(scene, photon.energy_kev, crystal, mu, bone);

    const Vec2<F> fate = draw(stream, photon, FATE);
    const F level = fate.x * (flight.body_mu + flight.crystal_mu);
    const auto stopped = in_body | in_envelope, interacts = stopped & (level < chance.total);
    const auto compton = interacts & (level < chance.compton), scatters = interacts & (level < chance.rayleigh);
    const auto fluoresces = interacts & !scatters & (level < chance.fluorescence);
    F kept_kev = pick(stopped & !interacts, photon.energy_kev, F(0.0f));
    if (any(scatters | fluoresces)) {
        const Vec2<F> angles = draw(stream, photon, ANGLES);
        const F coherent = pick(crystal, F((float)CRYSTAL_RAYLEIGH_COSINE), F((float)WATER_RAYLEIGH_COSINE));
        const F cosine = scatter(scene, photon, scatters, pick(compton, F((float)COMPTON_COSINE), coherent), angles);
        const F after_kev = photon.energy_kev * inv(1.0f + photon.energy_kev * (1 / ELECTRON_KEV) * (1.0f - cosine));
        kept_kev = pick(scatters, pick(compton, after_kev, photon.energy_kev), kept_kev);
        // The X-ray goes on in the photon's place.
        const F line_kev = look_up(scene.tables + K_LINE_KEV, whole(fate.y * (float)QUANTILES));
        kept_kev = pick(fluoresces & (line_kev < photon.energy_kev), line_kev, kept_kev);
        photon.direction = pick(fluoresces, isotropic(angles), photon.direction);
        kept_kev = pick(kept_kev > ABSORBED_KEV, kept_kev, F(0.0f));
    }

    const F given_kev = photon.energy_kev - kept_kev;
    photon.energy_kev = kept_kev;
    photon.share_per_kev = pick(scatters & !crystal, F(NOT_CLEAN), photon.share_per_kev);
    sink.lose(pick(crystal, F(0.0f), given_kev));
    const auto ionises = crystal & (given_kev > 0.0f);
    const F bound_kev = pick(scatters, F(0.0f), lesser(given_kev, F(scene.tables[L_SHELL_KEV])));
    if (any(ionises)) stop_electron(scene, stream, photon, site, ionises, given_kev - bound_kev, bound_kev, sink);
    photon.step = photon.step + 1.0f;
}

}  // namespace trio
