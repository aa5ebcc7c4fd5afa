// Nelder-Mead in two dimensions, for a fixed number of iterations.
#pragma once
#include "linear.h"

namespace trio {

constexpr float SIMPLEX = 0.1f;  // the first simplex's sides, in standard deviations

TRIO_MATH void order_points(Point<F> &best, Point<F> &middle, Point<F> &worst) {
    swap_where(middle.cost < best.cost, best, middle);
    swap_where(worst.cost < middle.cost, middle, worst);
    swap_where(middle.cost < best.cost, best, middle);
}

// The first simplex is shaped by the curvature, so that it lies along the posterior's valley.
TRIO_MATH Vec2<F> nelder_mead(const Event<F> &event, Vec2<F> start, const Curvature<F> &shape, int iterations) {
    F across = SIMPLEX * root(shape.inv_first), along = SIMPLEX * root(shape.inv_second);
    Point<F> best = evaluate(event, start), middle = evaluate(event, start + Vec2<F>{across, 0.0f}),
             worst = evaluate(event, start + Vec2<F>{-shape.tilt * along, along});
    order_points(best, middle, worst);
    TRIO_ROLLED for (int left = iterations; left > 0; left--) {
        Vec2<F> centre = F(0.5f) * (best.at + middle.at), away = centre - worst.at;
        Point<F> reflected = evaluate(event, centre + away);
        // One more point serves for the expansion or for either contraction.
        auto expand = reflected.cost < best.cost, contract = !(reflected.cost < middle.cost);
        F reach = pick(expand, F(2.0f), pick(reflected.cost < worst.cost, F(0.5f), F(-0.5f)));
        Point<F> other = evaluate(event, centre + reach * away);
        auto improves = other.cost < lesser(reflected.cost, worst.cost);
        auto shrink = contract & !improves;
        Vec2<F> halfway = F(0.5f) * (best.at + worst.at);
        worst = pick((expand | contract) & improves, other, reflected);
        if (any(shrink)) {
            middle = pick(shrink, evaluate(event, centre), middle);
            worst = pick(shrink, evaluate(event, halfway), worst);
        }
        order_points(best, middle, worst);
    }
    return best.at;
}

}  // namespace trio
