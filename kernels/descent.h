// Gauss-Newton descent on the cost, kept inside the triangle.
#pragma once
#include "linear.h"

namespace trio {

constexpr int MAX_STEPS = 40;
constexpr float REACH = 0.9f;        // the part of the way to an edge that one step may go
constexpr float FREE_REACH = 0.4f;   // a step that goes less far needs no care
// The descent stops this short of the boundary, where float32 still tells directions apart.
constexpr float EDGE_GAP_MM = 5e-4f, CORNER_GAP_MM = 0.08f, FAN_WIDTH_MM = 0.08f;
constexpr float HOPE = 2.0f;  // a descent may gain so many times its next step's fall, which is twice what the model expects
constexpr float COST_NOISE = 2e-5f;  // float32 rounding in the cost

template <class F> struct Step { Vec2<F> move; F fall; };  // fall = -gradient . move, to first order

// A step that nears the boundary, taken in fan coordinates about the nearest corner: s is the way
// out from the corner and q the way across. There the triangle is a box, and the valleys that
// run into a corner are straight.
TRIO_MATH Step<F> fan_step(const Event<F> &event, Vec2<F> at, Vec2<F> gradient, const Curvature<F> &h,
                           Vec2<F> free, F scale) {
    F share0 = share(event, at, 0), share1 = share(event, at, 1), share2 = share(event, at, 2);
    auto second = share1 > greater(share0, share2), third = share2 > greater(share0, share1);
    Vec2<F> apex = pick(second, event.corner[1], pick(third, event.corner[2], event.corner[0]));
    Vec2<F> left = pick(second, event.corner[2], pick(third, event.corner[0], event.corner[1]));
    Vec2<F> base = pick(second, event.corner[0], pick(third, event.corner[1], event.corner[2])) - left;
    Vec2<F> out = at - apex;
    F area = event.corner[1].x * event.corner[2].y, s = cross(out, base) * inv(area), per_s = inv(s * area);
    F q = cross(left - apex, out) * per_s;
    // u is the relative change of s, and w the change of q.
    Vec2<F> du = per_s * Vec2<F>{base.y, -base.x}, dw = (per_s * inv(s)) * Vec2<F>{-out.y, out.x};
    F uu = dot(du, solve(h, du)), uw = dot(dw, solve(h, du)), ww = dot(dw, solve(h, dw));
    F u0 = dot(du, free), w0 = dot(dw, free);
    F gap = EDGE_GAP_MM * root(dot(base, base)) * per_s;
    F nearest = greater(CORNER_GAP_MM * inv_sqrt(dot(out, out)), FAN_WIDTH_MM * inv(s) * inv_sqrt(dot(base, base)));
    F u_low = clamp(nearest - 1.0f, F(-REACH), F(0.0f)), u_high = 0.5f * (inv(s) - 1.0f);
    F w_low = clamp(gap - q, -REACH * q, F(0.0f)), w_high = clamp(1.0f - q - gap, F(0.0f), REACH * (1.0f - q));
    // The least of the quadratic model in the box: the bound that costs more is the one that holds.
    F u = clamp(u0, u_low, u_high), w = clamp(w0, w_low, w_high);
    auto u_holds = (u - u0) * (u - u0) * ww > (w - w0) * (w - w0) * uu;
    w = pick(u_holds, clamp(w0 + uw * inv(uu) * (u - u0), w_low, w_high), w);
    u = clamp(u0 + uw * inv(ww) * (w - w0), u_low, u_high);
    w = scale * clamp(w0 + uw * inv(uu) * (u - u0), w_low, w_high), u = scale * u;
    Vec2<F> radial = u * out, across = (w * s) * base;
    return {radial + (1.0f + u) * across, -dot(gradient, radial + across)};
}

TRIO_MATH Step<F> newton_step(const Event<F> &event, Vec2<F> at, Vec2<F> gradient, const Curvature<F> &h, F scale) {
    Vec2<F> free = F(-1.0f) * solve(h, gradient);
    F room[3];
    EACH_HIT(i) room[i] = cross(event.corner[last(i)] - event.corner[next(i)],
                                free + F(FREE_REACH) * (at - event.corner[next(i)]));
    Step<F> step = {scale * free, -scale * dot(gradient, free)};
    auto blocked = least(room) < 0.0f;
    if (!any(blocked)) return step;
    Step<F> fan = fan_step(event, at, gradient, h, free, scale);
    return {pick(blocked, fan.move, step.move), pick(blocked, fan.fall, step.fall)};
}

// The lowest point of a descent so far, the quadratic model there, and the step being tried.
template <class F> struct Foothold { Point<F> point; Vec2<F> gradient; Curvature<F> h; F fall, scale; };

// Descends from `trial` in the lanes that are `active`, and leaves its last foothold in `slot`.
// A lane stops on its own test alone, so its result does not depend on its neighbours.
template <class M, class F> TRIO_FN Point<F> descend(Event<F> &event, Vec2<F> trial, M active, float hopeless, Foothold<F> &slot) {
    park(slot, {{trial, NEVER}, {0.0f, 0.0f}, {1.0f, 0.0f, 1.0f}, 0.0f, 1.0f});
    TRIO_ROLLED for (int left = MAX_STEPS; left && any(active); left--) {
        event = without_derived(event);
        Rays<F> rays = rays_from(event, trial);
        F value = cost(event, rays);
        Linear<F> model = linearise(event, rays);
        Curvature<F> h = curvature(model, curvature_floor(event));

        Foothold<F> best = fetch(slot);
        F rise = value - best.point.cost, fall = best.fall, scale = best.scale;
        M better = active & (rise < COST_NOISE) & (value < NEVER);
        // A parabola through the last step says how much of it was worth taking.
        F worth = clamp(0.5f * fall * inv(greater(rise + fall, F(1e-9f))), F(0.1f), F(2.0f));
        scale = pick(better & (fall < 1e-3f), scale, lesser(scale * worth, F(1.0f)));
        best = {pick(better, Point<F>{trial, value}, best.point), pick(better, model.gradient, best.gradient),
                pick(better, h, best.h), fall, scale};
        park(slot, best);

        event = without_derived(event);
        Step<F> step = newton_step(event, best.point.at, best.gradient, best.h, scale);
        trial = pick(active, best.point.at + step.move, trial), fall = step.fall;
        park(slot.fall, fall);
        active = active & (fall > 1e-7f) & ((fall > 3e-4f) | (dot(step.move, step.move) > 0.01f));
        active = active & (fetch(slot.point.cost) - HOPE * fall < hopeless);
    }
    Point<F> best = fetch(slot.point);
    return {pick(active, best.at, trial), best.cost};  // the last, tiny step is taken on trust
}

}  // namespace trio
