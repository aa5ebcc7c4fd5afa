// The posterior's local quadratic model: its gradient and Gauss-Newton curvature.
#pragma once
#include "posterior.h"

namespace trio {

// A symmetric 2x2 matrix as L D L', with L = [1 0; tilt 1]. In float32 the plain determinant
// cancels to noise in the narrow valleys of a scanner with sharp energies.
template <class F> struct Curvature { F inv_first, tilt, inv_second; };

template <class M, class F> TRIO_FN Curvature<F> pick(M where, Curvature<F> a, Curvature<F> b) {
    return {pick(where, a.inv_first, b.inv_first), pick(where, a.tilt, b.tilt), pick(where, a.inv_second, b.inv_second)};
}

template <class F> struct Linear {
    Vec2<F> time_row[2], energy_row[3];  // gradients of the residuals
    Vec2<F> gradient;                    // of the cost
};

// How the direction of photon i turns as the vertex moves.
TRIO_MATH Vec2<F> turn(const Rays<F> &rays, int i) {
    return rays.inv_length[i] * Vec2<F>{rays.unit[i].y, -rays.unit[i].x};
}

TRIO_MATH Linear<F> linearise(const Event<F> &event, const Rays<F> &rays) {
    Linear<F> model;
    Vec2<F> opening[3], sine[3], prior[3];
    EACH_HIT(i) {
        opening[i] = turn(rays, last(i)) - turn(rays, next(i));
        sine[i] = rays.cosine[i] * opening[i];
        prior[i] = ((1.0f - rays.cosine[i]) * rays.sine[i]) * opening[i];
    }
    F per_sines = inv(sum(rays.sine));
    F time[2];
    time_residuals(event, rays, time), differences(event.timing, rays.unit, model.time_row);
    model.gradient = (-2.0f * inv(qed_prior(rays))) * sum(prior) + time[0] * model.time_row[0] + time[1] * model.time_row[1];
    EACH_HIT(i) {
        model.energy_row[i] = (event.energy_weight[i] * per_sines)
                            * (predicted_energy(rays, i) * sum(sine) - F(TOTAL_KEV) * sine[i]);
        model.gradient = model.gradient + energy_residual(event, rays, i) * model.energy_row[i];
    }
    return model;
}

// One over the triangle's size squared: no vertex is less certain than that.
TRIO_MATH F curvature_floor(const Event<F> &event) {
    return inv(event.corner[1].x * event.corner[1].x + dot(event.corner[2], event.corner[2]));
}

// J'J + floor I, by Gram-Schmidt on the columns of J.
TRIO_MATH Curvature<F> curvature(const Linear<F> &model, F floor) {
    const Vec2<F> row[5] = {model.time_row[0], model.time_row[1], model.energy_row[0], model.energy_row[1], model.energy_row[2]};
    F xx = floor, xy = 0.0f;
    TRIO_UNROLL for (int k = 0; k < 5; k++) xx = xx + row[k].x * row[k].x, xy = xy + row[k].x * row[k].y;
    F inv_first = inv(xx), tilt = xy * inv_first, rest = floor * (1.0f + tilt * tilt);
    TRIO_UNROLL for (int k = 0; k < 5; k++) {
        const F left = row[k].y - tilt * row[k].x;
        rest = rest + left * left;
    }
    return {inv_first, tilt, inv(rest)};
}

TRIO_MATH Vec2<F> solve(const Curvature<F> &h, Vec2<F> b) {
    F y = (b.y - h.tilt * b.x) * h.inv_second;
    return {b.x * h.inv_first - h.tilt * y, y};
}

}  // namespace trio
