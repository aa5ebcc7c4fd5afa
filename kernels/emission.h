// What a decay sends out: two photons, three, or Lu-176's beta and cascade.
#pragma once
#include "photon.h"
#include "world.h"

namespace trio {

enum Decay { LUTETIUM = 0, GIVEN_PHOTON = 1, TWO_PHOTONS = 2, THREE_PHOTONS = 3 };

constexpr float BEND_SIGMA = 0.5f * PI / 180 / 2.35482f;  // a pair is 0.5 degrees FWHM from back to back
constexpr int MOST_TRIES = 24;                            // six tries in seven succeed

template <class F, class U> TRIO_FN void two_photons(const Stream<F, U> &stream, Ray<F> *rays) {
    Vec3<F> first = isotropic(draw(stream, 0u));
    Vec2<F> random = draw(stream, 1u);
    F bend = BEND_SIGMA * root(-2.0f * logarithm(random.x));
    park(rays[0], Ray<F>{first, ELECTRON_KEV});
    park(rays[1], Ray<F>{bent(first, 0.5f * bend * bend - 1.0f, bend, on_circle(random.y)), ELECTRON_KEV});
}

// Ore-Powell: energies x = E / m c^2 uniform in phase space, weighted by the QED matrix element.
template <class F, class U> TRIO_FN void three_photons(const Stream<F, U> &stream, Ray<F> *rays) {
    F x1 = 2.0f / 3, x2 = 2.0f / 3;
    auto waiting = x1 > 0.0f;
    TRIO_ROLLED for (int attempt = 0; attempt < MOST_TRIES && any(waiting); attempt++) {
        Vec2<F> random = draw(stream, 2u + 2 * attempt);
        F low = lesser(random.x, random.y), high = greater(random.x, random.y);
        F x[3] = {1.0f - low, 1.0f - (high - low), high}, term[3];
        EACH_HIT(i) term[i] = x[i] * (1.0f - x[i]);
        F product = x[0] * x[1] * x[2];
        auto taken = waiting & (2.0f * draw(stream, 3u + 2 * attempt).x * product * product < sum_of_squares(term));
        x1 = pick(taken, x[0], x1), x2 = pick(taken, x[1], x2), waiting = waiting & !taken;
    }
    F x3 = 2.0f - x1 - x2, cosine = clamp(1.0f - 2.0f * (1.0f - x3) * inv(x1 * x2), F(-1.0f), F(1.0f));
    Vec3<F> first = isotropic(draw(stream, 0u));
    Vec3<F> second = bent(first, cosine, root(1.0f - cosine * cosine), on_circle(draw(stream, 1u).x));
    Vec3<F> recoil = x1 * first + x2 * second;
    park(rays[0], Ray<F>{first, ELECTRON_KEV * x1});
    park(rays[1], Ray<F>{second, ELECTRON_KEV * x2});
    park(rays[2], Ray<F>{-inv_sqrt(dot(recoil, recoil) + 1e-20f) * recoil, ELECTRON_KEV * x3});
}

// Returns the energy that stays where the nucleus is: the beta's, and that of the transitions which give
// a conversion electron in place of a photon.
template <class F, class U> TRIO_FN F lutetium(const Stream<F, U> &stream, const float *tables, Ray<F> *rays) {
    const float energy_kev[3] = {306.8f, 201.8f, 88.3f}, photon_share[3] = {0.936f, 0.780f, 0.145f};
    Vec2<F> first = draw(stream, 0u), second = draw(stream, 1u);
    F local_kev = quantile(tables + BETA_KEV, F(0.0f), first.x), chance[3] = {first.y, second.x, second.y};
    EACH_HIT(i) {
        F emitted = pick(chance[i] < photon_share[i], F(energy_kev[i]), F(0.0f));
        park(rays[i], Ray<F>{isotropic(draw(stream, 2u + i)), emitted});
        local_kev = local_kev + (energy_kev[i] - emitted);
    }
    return local_kev;
}

TRIO_FN int photons_of(int kind) { return kind == LUTETIUM ? 3 : kind; }

// Fills `rays`. given(row) is the decay's x, y and z, and then a GIVEN_PHOTON's direction and energy.
template <class F, class U, class Given, class Sink>
TRIO_FN void emit(const Scene &scene, int kind, const Stream<F, U> &stream, Given given, Ray<F> *rays, Sink &sink) {
    if (kind == GIVEN_PHOTON) return park(rays[0], Ray<F>{{given(3), given(4), given(5)}, given(6)});
    if (kind == TWO_PHOTONS) return two_photons(stream, rays);
    if (kind == THREE_PHOTONS) return three_photons(stream, rays);
    const F local_kev = lutetium(stream, scene.tables, rays);
    const Site<F> site = site_at(scene.world.detector, scene.geometry, Vec3<F>{given(0), given(1), given(2)}, local_kev > 0.0f);
    sink.deposit(site.beyond_mm < 0.0f, site, local_kev, F(0.0f), F(NOT_CLEAN));
    sink.lose(pick(site.beyond_mm < 0.0f, F(0.0f), local_kev));
}

}  // namespace trio
