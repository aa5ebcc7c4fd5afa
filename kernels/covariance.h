// The vertex's covariance: time and energy noise in the plane, plus each hit's unknown place
// about its crystal, carried through the fit to first order.
#pragma once
#include "linear.h"

namespace trio {

template <class F> struct Symmetric { F xx, xy, xz, yy, yz, zz; };

TRIO_MATH void add_outer(Symmetric<F> &c, Vec3<F> a) {
    c.xx = c.xx + a.x * a.x, c.xy = c.xy + a.x * a.y, c.xz = c.xz + a.x * a.z;
    c.yy = c.yy + a.y * a.y, c.yz = c.yz + a.y * a.z, c.zz = c.zz + a.z * a.z;
}

// From the plane's axes (u, v, normal) to the scanner's.
TRIO_MATH Symmetric<F> to_scanner(const Symmetric<F> &c, Vec3<F> u, Vec3<F> v, Vec3<F> n) {
    Vec3<F> a = c.xx * u + c.xy * v + c.xz * n, b = c.xy * u + c.yy * v + c.yz * n, d = c.xz * u + c.yz * v + c.zz * n;
    Vec3<F> x = u.x * a + v.x * b + n.x * d, y = u.y * a + v.y * b + n.y * d;
    return {x.x, x.y, x.z, y.y, y.z, u.z * a.z + v.z * b.z + n.z * d.z};
}

// How the vertex follows one hit, as the hit moves along the plane's axes u and v or across the plane.
template <class F> struct Influence { Vec2<F> per_u, per_v; F lift, lift_variance; };

TRIO_MATH Influence<F> influence_of(const Event<F> &event, Vec2<F> at, const Rays<F> &rays, const Linear<F> &model,
                                    const Curvature<F> &h, int i) {
    // Along its ray, the hit changes a time. Across, it opens one angle and closes another, which
    // moves all three energies.
    F sine[3];
    sine[i] = 0.0f, sine[next(i)] = rays.cosine[next(i)], sine[last(i)] = -rays.cosine[last(i)];
    Vec2<F> pull[3];
    EACH_HIT(k) {
        F energy = TOTAL_KEV * sine[k] - predicted_energy(rays, k) * sum(sine);
        pull[k] = (event.energy_weight[k] * energy) * model.energy_row[k];
    }
    F only[3] = {0.0f, 0.0f, 0.0f}, per_lag[2];
    only[i] = 1.0f, differences(event.timing, only, per_lag);
    Vec2<F> along = solve(h, per_lag[0] * model.time_row[0] + per_lag[1] * model.time_row[1]);
    Vec2<F> across = solve(h, (rays.inv_length[i] * inv(sum(rays.sine))) * sum(pull));
    Vec2<F> unit = rays.unit[i], rise = share_gradient(event, i);
    return {unit.x * along - unit.y * across, unit.y * along + unit.x * across, share(event, at, i),
            dot(rise, solve(h, rise))};
}

TRIO_MATH Symmetric<F> covariance(const Event<F> &event, const Frame<F> &frame, const Curvature<F> &h,
                                  const Influence<F> (&influence)[3], const Placement<F> &slot, const Setup &setup) {
    F slant = h.tilt * h.inv_second;
    Symmetric<F> c = {h.inv_first + h.tilt * slant, -slant, 0.0f, h.inv_second, 0.0f, 0.0f};
    Vec3<F> u = frame.u, v = frame.v, n = cross(u, v);
    EACH_HIT(i) {
        const Vec3<F> at = frame.origin + event.corner[i].x * u + event.corner[i].y * v;
        const Spread<F> spread = spread_of(setup, at, event.energy_kev[i], fetch(slot.array[i]), fetch(slot.moved));
        Vec3<F> shift[3];  // in the plane's frame
        EACH_HIT(k) shift[k] = {dot(spread.sigma[k], u), dot(spread.sigma[k], v), dot(spread.sigma[k], n)};
        EACH_HIT(k) {
            Vec2<F> moved = shift[k].x * influence[i].per_u + shift[k].y * influence[i].per_v;
            add_outer(c, Vec3<F>{moved.x, moved.y, influence[i].lift * shift[k].z});
            // Second order, and large in a thin triangle: the plane's tilt times the error within it.
            c.zz = c.zz + influence[i].lift_variance * (shift[k].z * shift[k].z);
        }
    }
    return to_scanner(c, u, v, n);
}

}  // namespace trio
