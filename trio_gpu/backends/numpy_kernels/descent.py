"""Gauss-Newton descent on the cost, kept inside the triangle."""

import numpy as np

from .linear import curvature, curvature_floor, linearise, solve
from .plane import NEVER, Array, Event, cross2, dot2, least, pick, shares
from .posterior import cost, rays_from

MAX_STEPS = 40
REACH, FREE_REACH = 0.9, 0.4
EDGE_GAP_MM, CORNER_GAP_MM, FAN_WIDTH_MM = 5e-4, 0.08, 0.08
COST_NOISE = 2e-5


def clamp(a: Array, low: Array | float, high: Array | float) -> Array:
    return np.fmin(np.fmax(a, low), high)


HOPE = 2.0


def fan_step(event: Event, at: Array, gradient: Array, h: Array, free: Array, scale: Array) -> tuple[Array, Array]:
    """A step near the boundary, in fan coordinates about the nearest corner."""
    nearest, each, corners = shares(event, at).argmax(axis=0), np.arange(at.shape[1]), np.stack([event.x, event.y])
    apex, left, right = (corners[:, (nearest + k) % 3, each] for k in range(3))
    base, out, area = right - left, at - apex, event.x[1] * event.y[2]
    s = cross2(out, base) / area
    per_s = 1 / (s * area)
    q = cross2(left - apex, out) * per_s
    du, dw = per_s * np.stack([base[1], -base[0]]), per_s / s * np.stack([-out[1], out[0]])
    push = solve(h, du)
    uu, uw, ww = dot2(du, push), dot2(dw, push), dot2(dw, solve(h, dw))
    u0, w0 = dot2(du, free), dot2(dw, free)
    gap = EDGE_GAP_MM * np.sqrt(dot2(base, base)) * per_s
    closest = np.fmax(CORNER_GAP_MM / np.sqrt(dot2(out, out)), FAN_WIDTH_MM / (s * np.sqrt(dot2(base, base))))
    u_range = clamp(closest - 1, -REACH, 0), 0.5 * (1 / s - 1)
    w_range = clamp(gap - q, -REACH * q, 0), clamp(1 - q - gap, 0, REACH * (1 - q))
    u, w = clamp(u0, *u_range), clamp(w0, *w_range)
    w = np.where((u - u0) ** 2 * ww > (w - w0) ** 2 * uu, clamp(w0 + uw / uu * (u - u0), *w_range), w)
    u = clamp(u0 + uw / ww * (w - w0), *u_range)
    w, u = scale * clamp(w0 + uw / uu * (u - u0), *w_range), scale * u
    radial, across = u * out, w * s * base
    return radial + (1 + u) * across, -dot2(gradient, radial + across)


def newton_step(event: Event, at: Array, gradient: Array, h: Array, scale: Array) -> tuple[Array, Array]:
    """The move, and the fall in cost that it promises to first order."""
    free = -solve(h, gradient)
    move, fall = scale * free, -scale * dot2(gradient, free)
    blocked = np.flatnonzero(least(shares(event, at + free * (1 / FREE_REACH))) < 0)
    if len(blocked):
        near = (array.take(blocked, axis=-1) for array in (at, gradient, h, free, scale))
        move[:, blocked], fall[blocked] = fan_step(event.take(blocked), *near)
    return move, fall


def descend(event: Event, at: Array, hopeless: float) -> Array:
    """(x, y, cost, curvature) at the bottom. Events drop out of the arrays as they finish."""
    n = at.shape[1]
    result, trial = np.empty((6, n), np.float32), at
    index: Array = np.arange(n)
    best: Array = np.zeros((8, n), np.float32)  # the result's rows, then the gradient
    best[:2], best[2], best[3], best[5] = at, NEVER, 1, 1
    fall: Array = np.zeros(n, np.float32)
    scale: Array = np.ones(n, np.float32)
    for _ in range(MAX_STEPS):
        rays = rays_from(event, trial)
        value, model = cost(event, rays), linearise(event, rays)
        rise = value - best[2]
        better = (rise < COST_NOISE) & (value < NEVER)
        worth = clamp(0.5 * fall / np.fmax(rise + fall, 1e-9), 0.1, 2)
        scale = pick(better & (fall < 1e-3), scale, np.fmin(scale * worth, 1))
        here = np.concatenate([trial, value[None], curvature(model, curvature_floor(event)), model.gradient])
        worse = np.flatnonzero(~better)
        here[:, worse] = best[:, worse]
        best = here
        move, fall = newton_step(event, best[:2], best[6:], best[3:6], scale)
        trial = best[:2] + move
        active = (fall > 1e-7) & ((fall > 3e-4) | (dot2(move, move) > 0.01)) & (best[2] - HOPE * fall < hopeless)
        if not active.all():
            done, keep = np.flatnonzero(~active), np.flatnonzero(active)
            result[:, index[done]] = np.concatenate([trial.take(done, axis=1), best[2:6].take(done, axis=1)])
            event = event.take(keep)
            best, trial, fall, scale, index = (a.take(keep, axis=-1) for a in (best, trial, fall, scale, index))
        if not len(index):
            break
    result[:, index] = best[:6]
    return result
