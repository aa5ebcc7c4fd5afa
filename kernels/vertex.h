// One event in, one vertex out. Both drivers call this and nothing else.
#pragma once
#include "covariance.h"
#include "nelder_mead.h"
#include "start.h"

namespace trio {

constexpr float UNCONVERGED_GAIN = 0.01f;  // the rise in log posterior that one more step may still promise

// Beyond these the covariance is rounding noise. Both are squared, and over the triangle's size squared.
template <int METHOD> constexpr float NEAREST_HIT = METHOD == TRIO ? 2e-5f : 1.2e-6f;  // the direction to it is unknown
template <int METHOD> constexpr float WIDEST = METHOD == TRIO ? 1.0f : 0.25f;  // of the covariance's trace

template <class F> struct Vertex {
    Vec3<F> at;
    F time_ps;  // after the earliest hit
    Symmetric<F> covariance;
    F chi2, status;
};

// `frame_slot` and `search` are this event's room to park values in.
template <int METHOD, class F>
TRIO_FN Vertex<F> reconstruct(Hit<F> (&hit)[3], const Setup &setup, Frame<F> &frame_slot, Search<F> &search) {
    const Settings &settings = setup.settings;
    order_hits(hit);
    F no_chi2 = 0.0f;
    if (METHOD == TRECO) no_chi2 = fill_absent_energies(hit);
    F status = input_status(hit);
    auto valid = status == F(OK);
    park(search.placement, place_hits(hit, setup));
    Frame<F> frame = decay_plane(hit);
    Event<F> event = in_plane(hit, frame, settings);
    park(frame_slot, frame), park(search.status, status), park(search.first_time_ps, hit[0].time_ps);

    Vec2<F> at;
    if (METHOD == TRECO) at = trilaterate(event);
    if (METHOD == ERECO) at = energy_solution(event);
    if (METHOD == TRIO) {
        find_start(event, valid, settings.hopeless_cost, search);
        event = without_derived(event);
        at = nelder_mead(event, fetch(search.best).at, fetch(search.shape), settings.iterations);
    }
    event = without_derived(event);

    Rays<F> rays = rays_from(event, at);
    Vertex<F> vertex;
    park(search.time_ps, fetch(search.first_time_ps) + decay_path(event, rays) * (1.0f / LIGHT_MM_PER_PS));
    park(search.best, {at, misfit(event, rays)});
    auto inside = least(rays.sine) > 0.0f;
    F per_nearest = greater(rays.inv_length[0], greater(rays.inv_length[1], rays.inv_length[2]));
    auto at_a_hit = NEAREST_HIT<METHOD> * per_nearest * per_nearest > curvature_floor(event);

    // A rival's covariance holds only the measurements that it uses.
    if (METHOD == TRECO) EACH_HIT(i) event.energy_weight[i] = 0.0f;
    if (METHOD == ERECO) event.timing.weight[0] = event.timing.weight[1] = 0.0f;
    Linear<F> model = linearise(event, rays);
    Curvature<F> h = curvature(model, METHOD == TRIO ? curvature_floor(event) : F(1e-12f));
    park(search.shape, h), park(search.foothold.gradient, model.gradient);
    Influence<F> influence[3];
    EACH_HIT(i) influence[i] = influence_of(event, at, rays, model, h, i);
    if (METHOD == TRIO) {
        const Vec2<F> gradient = fetch(search.foothold.gradient);
        const F fall = newton_step(without_derived(event), fetch(search.best).at, gradient, fetch(search.shape), F(1.0f)).fall;
        park(search.foothold.fall, pick(inside, fall, F(NEVER)));  // the gain is half of it
    }
    Symmetric<F> c = covariance(event, fetch(frame_slot), h, influence, search.placement, setup);

    Point<F> result = fetch(search.best);
    at = result.at, vertex.chi2 = result.cost;
    F found = F(OK);
    if (METHOD != TRECO) {
        auto too_wide = (c.xx + c.yy + c.zz) * curvature_floor(without_derived(event)) > WIDEST<METHOD>;
        // EReco's covariance can be sound in either case alone.
        found = pick(METHOD == TRIO ? at_a_hit | too_wide : at_a_hit & too_wide, F(ILL_CONDITIONED), found);
    }
    if (METHOD == TRIO) found = pick(fetch(search.foothold.fall) < 2 * UNCONVERGED_GAIN, found, F(NOT_CONVERGED));
    frame = fetch(frame_slot);
    Vec3<F> p = frame.origin + at.x * frame.u + at.y * frame.v;
    if (METHOD == TRECO) {
        const Detector &bore = settings.detector;
        const Vec3<F> off = p - Vec3<F>{bore.centre_mm[0], bore.centre_mm[1], bore.centre_mm[2]};
        auto outside = (off.x * off.x + off.y * off.y > bore.inner_radius_mm * bore.inner_radius_mm)
                     | (magnitude(off.z) > bore.half_length_mm);
        found = pick(outside, F(OUTSIDE_SCANNER), found);
    }
    auto solved = valid & (vertex.chi2 + c.xx + c.yy + c.zz < NEVER);
    vertex.status = pick(valid, pick(solved, found, F(NO_SOLUTION)), fetch(search.status));

    auto known = [&](F value) { return pick(solved, value, F(not_a_number())); };
    vertex.at = {known(p.x), known(p.y), known(p.z)};
    vertex.covariance = {known(c.xx), known(c.xy), known(c.xz), known(c.yy), known(c.yz), known(c.zz)};
    vertex.time_ps = known(fetch(search.time_ps)), vertex.chi2 = known(vertex.chi2);
    if (METHOD == TRECO) vertex.chi2 = vertex.chi2 + no_chi2;
    return vertex;
}

// The covariance as the nine floats of a 3x3 matrix.
TRIO_MATH void unfold(const Symmetric<F> &c, F *nine) {
    nine[0] = c.xx, nine[4] = c.yy, nine[8] = c.zz;
    nine[1] = nine[3] = c.xy, nine[2] = nine[6] = c.xz, nine[5] = nine[7] = c.yz;
}

}  // namespace trio
