// Where Nelder-Mead starts: closed-form guesses, moved downhill.
#pragma once
#include "closed_form.h"
#include "descent.h"

namespace trio {

constexpr float LEAST_SHARE = 0.02f;
constexpr float WIDE = 0.05f;  // variance over the squared distance to the nearest hit
constexpr float POOR_COST = 12.0f;

// What the search keeps while it works on something else.
template <class F> struct Search {
    Point<F> best;
    Curvature<F> shape;
    Vec2<F> other_guess;
    Foothold<F> foothold;
    Placement<F> placement;
    F status, first_time_ps, time_ps;  // of the first corner's hit, and of the decay
};

// Trilateration, pulled into the triangle.
TRIO_MATH Vec2<F> time_guess(const Event<F> &event) {
    Vec2<F> at = trilaterate(event);
    F weight[3];
    EACH_HIT(i) weight[i] = greater(share(event, at, i), F(LEAST_SHARE));  // NaN gives the centroid
    return from_shares(event, weight);
}

// The energy solution, for nearby energies that can close a triangle, pulled into the triangle.
TRIO_MATH Vec2<F> energy_guess(const Event<F> &event) {
    F slack[3], energy[3], gap[3], scale = inv(sum(event.energy_kev));
    EACH_HIT(i) slack[i] = greater(0.5f - event.energy_kev[i] * scale, F(1e-4f));
    EACH_HIT(i) energy[i] = slack[next(i)] + slack[last(i)];
    momentum_balance(event, energy, gap);
    F smallest = LEAST_SHARE * greater(lesser(gap[0] + gap[1], lesser(gap[1] + gap[2], gap[2] + gap[0])), F(0.5f));
    EACH_HIT(i) gap[i] = greater(gap[i], smallest);
    return from_gaps(event, gap);
}

// Close to hit `near`, in about the direction that the other two energies ask for.
TRIO_MATH Vec2<F> corner_guess(const Event<F> &event, int near) {
    F weight[3], scale = LEAST_SHARE * inv(sum(event.energy_kev));
    EACH_HIT(i) weight[i] = i == near ? F(1.0f) : scale * event.energy_kev[i];
    return from_shares(event, weight);
}

// Descends from the likelier of the time and energy guesses. A poor fit also tries the other
// guess. A posterior that is wide beside the distance to the hits can have further maxima, at
// the corners, so such an event tries those as well, unless both guesses were hopeless.
template <class M, class F> TRIO_FN void find_start(Event<F> &event, M valid, float hopeless, Search<F> &search) {
    Point<F> first = evaluate(event, time_guess(event)), second = evaluate(event, energy_guess(event));
    swap_where(second.cost < first.cost, first, second);
    park(search.best, {first.at, NEVER}), park(search.shape, {1.0f, 0.0f, 1.0f}), park(search.other_guess, second.at);
    Vec2<F> guess = first.at;
    M active = valid, wide = valid;
    TRIO_ROLLED for (int attempt = 0; attempt < 5 && any(active); attempt++) {
        Point<F> found = descend(event, guess, active, hopeless, search.foothold), best = fetch(search.best);
        Curvature<F> h = fetch(search.foothold.h);
        M better = active & (found.cost < best.cost - 1e-3f);
        park(search.best, pick(better, found, best)), park(search.shape, pick(better, h, fetch(search.shape)));
        if (attempt == 0) {
            F distance2[3];
            EACH_HIT(i) distance2[i] = dot(event.corner[i] - found.at, event.corner[i] - found.at);
            wide = valid & (h.inv_first + h.inv_second * (1.0f + h.tilt * h.tilt) > WIDE * least(distance2));
            active = wide | (valid & (found.cost > POOR_COST)), guess = fetch(search.other_guess);
        } else {
            wide = wide & (fetch(search.best.cost) < hopeless);
            active = wide, guess = corner_guess(event, attempt - 1);
        }
    }
}

}  // namespace trio
