// The paper's two rivals, which also start the search.
#pragma once
#include "plane.h"

namespace trio {

// TReco: where three circles of radius c (t_i - T) meet. A root is physical if the decay comes
// before every hit. Of two physical roots, the later decay (the shorter flights) is taken.
// NaN where there is none.
TRIO_MATH Vec2<F> trilaterate(const Event<F> &event) {
    // With r the distance to hit 0, the differences of the circles give a point p + r q.
    F lag1 = event.path_mm[1] - event.path_mm[0], lag2 = event.path_mm[2] - event.path_mm[0];
    Vec2<F> third = event.corner[2], p, q;
    F base = event.corner[1].x, per_base = inv(base), per_height = inv(third.y);
    p.x = 0.5f * (base - lag1) * (base + lag1) * per_base;
    q.x = -lag1 * per_base;
    p.y = (0.5f * (dot(third, third) - lag2 * lag2) - third.x * p.x) * per_height;
    q.y = (-lag2 - third.x * q.x) * per_height;
    // |p + r q| = r, solved without cancellation.
    F a = dot(q, q) - 1.0f, half_b = dot(p, q), c = dot(p, p), offset = cross(p, q);
    F spread = root(c - offset * offset);
    F k = -half_b - pick(half_b < 0.0f, -spread, spread);
    F one = k * inv(a), other = c * inv(k), shortest = greater(F(0.0f), greater(-lag1, -lag2));
    F r = lesser(pick(one > shortest, one, F(NEVER)), pick(other > shortest, other, F(NEVER)));
    return p + pick(r < NEVER, r, F(not_a_number())) * q;
}

// EReco: the point whose three momenta cancel. The energies' ratios fix the opening angles, and
// the point that sees side i under alpha_i has the share 1 / (cot A_i - cot alpha_i).
// Fills the three denominators: all positive inside the triangle, NaN if no angles fit.
TRIO_MATH void momentum_balance(const Event<F> &event, const F (&energy)[3], F (&gap)[3]) {
    F half = 0.5f * sum(energy);
    F per_area = 0.25f * inv_sqrt(half * (half - energy[0]) * (half - energy[1]) * (half - energy[2]));  // Heron
    F per_cross = inv(event.corner[1].x * event.corner[2].y);
    EACH_HIT(i) {
        F ej = energy[next(i)], ek = energy[last(i)];
        Vec2<F> here = event.corner[i];
        gap[i] = dot(event.corner[next(i)] - here, event.corner[last(i)] - here) * per_cross
               - (energy[i] * energy[i] - ej * ej - ek * ek) * per_area;
    }
}

TRIO_MATH Vec2<F> from_gaps(const Event<F> &event, const F (&gap)[3]) {
    F weight[3];
    EACH_HIT(i) weight[i] = gap[next(i)] * gap[last(i)];
    return from_shares(event, weight);
}

// NaN where the momenta cancel at no point inside the triangle.
TRIO_MATH Vec2<F> energy_solution(const Event<F> &event) {
    F gap[3];
    momentum_balance(event, event.energy_kev, gap);
    return pick(least(gap) > 0.0f, F(1.0f), F(not_a_number())) * from_gaps(event, gap);
}

}  // namespace trio
