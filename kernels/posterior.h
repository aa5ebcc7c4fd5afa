// The paper's posterior, one function to an equation.
#pragma once
#include "plane.h"

namespace trio {

constexpr float HIT_CORE_MM = 0.05f;

// The photons' flights from a candidate vertex. Angle i opens between the other two photons.
template <class F> struct Rays {
    Vec2<F> unit[3];
    F length[3], inv_length[3], sine[3], cosine[3];
};

TRIO_MATH Rays<F> rays_from(const Event<F> &event, Vec2<F> at) {
    Rays<F> rays;
    EACH_HIT(i) {
        Vec2<F> flight = event.corner[i] - at;
        F square = dot(flight, flight);
        rays.inv_length[i] = inv_sqrt(square);
        rays.length[i] = square * rays.inv_length[i];
        rays.unit[i] = rays.inv_length[i] * flight;
    }
    EACH_HIT(i) {
        rays.sine[i] = cross(rays.unit[next(i)], rays.unit[last(i)]);
        rays.cosine[i] = dot(rays.unit[next(i)], rays.unit[last(i)]);
    }
    return rays;
}

// The two weighted differences of a quantity that each hit has.
template <class F, class T> TRIO_FN void differences(const Timing<F> &timing, const T (&of)[3], T (&found)[2]) {
    const T second = of[1] - of[0];
    found[0] = timing.weight[0] * second;
    found[1] = timing.weight[1] * (of[2] - of[0] - timing.second_share * second);
}

// Their squares sum to that of (t_i - T - r_i / c) / sigma_i, at the best decay time T.
TRIO_MATH void time_residuals(const Event<F> &event, const Rays<F> &rays, F (&residual)[2]) {
    F lag[3];
    EACH_HIT(i) lag[i] = event.path_mm[i] - rays.length[i];
    differences(event.timing, lag, residual);
}

// c T, where T is the mean of t_i - r_i / c, weighted by 1 / sigma_i^2.
TRIO_MATH F decay_path(const Event<F> &event, const Rays<F> &rays) {
    F lag[3];
    EACH_HIT(i) lag[i] = event.path_mm[i] - rays.length[i];
    const F share = event.timing.second_share, ratio = event.timing.weight[1] * inv(event.timing.weight[0]);
    const F of_two = lag[0] + share * (lag[1] - lag[0]), third_share = share * (1.0f - share) * (ratio * ratio);
    return of_two + third_share * (lag[2] - of_two);
}

// The sine rule: E_i = 2 m c^2 sin(theta_jk) / sum of the sines.
TRIO_MATH F predicted_energy(const Rays<F> &rays, int i) {
    return rays.sine[i] * (TOTAL_KEV * inv(sum(rays.sine)));
}

TRIO_MATH F energy_residual(const Event<F> &event, const Rays<F> &rays, int i) {
    return event.energy_weight[i] * (event.energy_kev[i] - predicted_energy(rays, i));
}

TRIO_MATH F misfit(const Event<F> &event, const Rays<F> &rays) {
    F time[2], energy[3];
    time_residuals(event, rays, time);
    EACH_HIT(i) energy[i] = energy_residual(event, rays, i);
    return time[0] * time[0] + time[1] * time[1] + sum_of_squares(energy);
}

// The Ore-Powell prior, sum of ((m c^2 - E_i) / (E_j E_k))^2. Momentum conservation turns each
// term into (1 - cos(alpha_jk))^2 times a constant, which stays exact as an energy goes to zero.
TRIO_MATH F qed_prior(const Rays<F> &rays) {
    F term[3];
    EACH_HIT(i) term[i] = 1.0f - rays.cosine[i];
    return sum_of_squares(term);
}

// log(prior / 7). The prior lies between 6 and 8, where this series is good to 2e-7.
TRIO_MATH F log_prior(const Rays<F> &rays) {
    F u = qed_prior(rays) * (1.0f / 7) - 1.0f, u2 = u * u;
    return u + u2 * ((u * (1.0f / 3) - 0.5f) + u2 * ((u * 0.2f - 0.25f) - u2 * (1.0f / 6)));
}

// Minus the log posterior, up to a constant. The posterior is zero outside the triangle. Right
// beside a hit, float32 cannot hold a ray's direction, so the search is kept out of there too.
TRIO_MATH F cost(const Event<F> &event, const Rays<F> &rays) {
    F inside = lesser(0.5f * misfit(event, rays) - log_prior(rays), F(NEVER));
    return pick((least(rays.sine) > 0.0f) & (least(rays.length) > HIT_CORE_MM), inside, F(NEVER));
}

template <class F> struct Point { Vec2<F> at; F cost; };

template <class M, class F> TRIO_FN Point<F> pick(M where, Point<F> a, Point<F> b) {
    return {pick(where, a.at, b.at), pick(where, a.cost, b.cost)};
}
TRIO_MATH Point<F> evaluate(const Event<F> &event, Vec2<F> at) { return {at, cost(event, rays_from(event, at))}; }

}  // namespace trio
