// From three hits to the decay plane, and the checks that an event can be used at all.
#pragma once
#include "clock.h"
#include "placement.h"

namespace trio {

constexpr float COINCIDENT_MM = 1e-2f;
constexpr float COLLINEAR_RATIO = 1e-4f;  // the triangle's height over its longest side
constexpr float MEV_LIKE_SUM = 5.0f;
constexpr float SOFTEST_KEV = 10.0f, HARDEST_KEV = 5000.0f;  // beyond these, the timing changes no more

template <class F> struct Frame { Vec3<F> origin, u, v; };

// Three times with an unknown start are two independent differences: the second hit's from the first, and the
// third's from the weighted mean of those two. Each weight is one over its difference's sigma, in mm.
template <class F> struct Timing { F weight[2], second_share; };

// An event in its plane. The corners run anticlockwise from (0, 0) and (b, 0).
template <class F> struct Event {
    Vec2<F> corner[3];
    F path_mm[3];  // c t, from that of the first corner
    F energy_kev[3], energy_weight[3];
    Timing<F> timing;
};

TRIO_MATH void order_pair(Hit<F> &a, Hit<F> &b) {
    Vec3<F> p = a.at, q = b.at;
    swap_where((q.x < p.x) | ((q.x == p.x) & ((q.y < p.y) | ((q.y == p.y) & (q.z < p.z)))), a, b);
}

// One order for any permutation of the hits, so that even the rounding is the same.
TRIO_MATH void order_hits(Hit<F> (&hit)[3]) {
    order_pair(hit[0], hit[1]), order_pair(hit[1], hit[2]), order_pair(hit[0], hit[1]);
}

// Plastic measures no energies, and TReco needs none. Where all three are NaN, any valid ones stand in.
// Returns NaN there, since chi2 then means nothing, and zero elsewhere.
TRIO_MATH F fill_absent_energies(Hit<F> (&hit)[3]) {
    auto known = [&](int i) { return hit[i].energy_kev == hit[i].energy_kev; };
    auto measured = known(0) | known(1) | known(2);
    EACH_HIT(i) hit[i].energy_kev = pick(measured, hit[i].energy_kev, F(TOTAL_KEV / 3));
    return pick(measured, F(0.0f), F(not_a_number()));
}

TRIO_MATH F input_status(const Hit<F> (&hit)[3]) {
    F side2[3], energy[3], time[3], all = 0.0f;
    EACH_HIT(i) {
        Vec3<F> side = hit[next(i)].at - hit[i].at;
        side2[i] = dot(side, side), energy[i] = hit[i].energy_kev, time[i] = hit[i].time_ps;
        all = all + side2[i] + magnitude(energy[i]) + magnitude(time[i]);
    }
    Vec3<F> normal = cross(hit[1].at - hit[0].at, hit[2].at - hit[0].at);
    F flat = COLLINEAR_RATIO * greater(side2[0], greater(side2[1], side2[2]));
    F status = pick(least(time) < 0.0f, F(TIMES_TOO_COARSE), F(OK));
    status = pick(dot(normal, normal) < flat * flat, F(COLLINEAR_HITS), status);
    status = pick(least(side2) < COINCIDENT_MM * COINCIDENT_MM, F(COINCIDENT_HITS), status);
    status = pick(sum(energy) < MEV_LIKE_SUM, F(ENERGY_LOOKS_LIKE_MEV), status);
    status = pick(least(energy) > 0.0f, status, F(NONPOSITIVE_ENERGY));
    return pick(all < NEVER, status, F(NOT_FINITE));
}

TRIO_MATH Frame<F> decay_plane(const Hit<F> (&hit)[3]) {
    Vec3<F> u = hit[1].at - hit[0].at, v = hit[2].at - hit[0].at;
    u = inv_sqrt(dot(u, u)) * u;
    v = v - dot(u, v) * u;
    return {hit[0].at, u, inv_sqrt(dot(v, v)) * v};
}

// (c sigma_t)^2, where sigma_t grows as (511 keV / E)^timing_power.
TRIO_MATH F time_variance(F energy_kev, const Settings &settings) {
    F sigma = settings.time_sigma_mm;
    if (settings.timing_power > 0.0f) {
        const F softness = 511.0f * inv(clamp(energy_kev, F(SOFTEST_KEV), F(HARDEST_KEV)));
        sigma = sigma * exponential(settings.timing_power * logarithm(softness));
    }
    return sigma * sigma;
}

TRIO_MATH Timing<F> timing_of(const Hit<F> (&hit)[3], const Settings &settings) {
    F variance[3];
    EACH_HIT(i) variance[i] = time_variance(hit[i].energy_kev, settings);
    const F first = inv_sqrt(variance[0] + variance[1]), second_share = variance[0] * (first * first);
    return {{first, inv_sqrt(second_share * variance[1] + variance[2])}, second_share};
}

TRIO_MATH Event<F> in_plane(const Hit<F> (&hit)[3], const Frame<F> &frame, const Settings &settings) {
    Event<F> event;
    Vec3<F> second = hit[1].at - frame.origin, third = hit[2].at - frame.origin;
    event.corner[0] = {0.0f, 0.0f};
    event.corner[1] = {dot(second, frame.u), 0.0f};
    event.corner[2] = {dot(third, frame.u), dot(third, frame.v)};
    event.timing = timing_of(hit, settings);
    EACH_HIT(i) {
        event.path_mm[i] = i ? LIGHT_MM_PER_PS * (hit[i].time_ps - hit[0].time_ps) : F(0.0f);
        event.energy_kev[i] = hit[i].energy_kev;
        event.energy_weight[i] = settings.energy_weight * inv_sqrt(hit[i].energy_kev);  // sigma = eta sqrt(E)
    }
    return event;
}

// The same event, with nothing that was worked out from it kept in registers.
TRIO_MATH Event<F> without_derived(Event<F> event) {
    forget(event.corner[1].x), forget(event.corner[2].x), forget(event.corner[2].y);
    forget(event.path_mm[1]), forget(event.path_mm[2]);
    EACH_HIT(i) forget(event.energy_kev[i]), forget(event.energy_weight[i]);
    forget(event.timing.weight[0]), forget(event.timing.weight[1]), forget(event.timing.second_share);
    return event;
}

// Barycentric coordinates: all three are positive just inside the triangle.
TRIO_MATH Vec2<F> share_gradient(const Event<F> &event, int i) {
    Vec2<F> side = event.corner[last(i)] - event.corner[next(i)];
    return inv(event.corner[1].x * event.corner[2].y) * Vec2<F>{-side.y, side.x};
}
TRIO_MATH F share(const Event<F> &event, Vec2<F> at, int i) {
    return dot(share_gradient(event, i), at - event.corner[next(i)]);
}
TRIO_MATH Vec2<F> from_shares(const Event<F> &event, const F (&weight)[3]) {
    return inv(sum(weight)) * Vec2<F>{weight[1] * event.corner[1].x + weight[2] * event.corner[2].x,
                                      weight[2] * event.corner[2].y};
}

}  // namespace trio
