"""The vertex's covariance: time and energy noise, plus each hit's unknown place about its crystal."""

import numpy as np

from .linear import Linear, solve
from .plane import LAST, NEXT, Array, Event, cross3, dot2, share_gradients, shares, total
from .posterior import TOTAL_KEV, Rays, differences, predicted_energies


def responses(event: Event, rays: Rays, model: Linear, h: Array) -> tuple[Array, Array]:
    """How the vertex follows each hit along and across its ray: two arrays (2, hit, N)."""
    predicted, pulls = predicted_energies(rays), []
    for rows in model.energy_rows:
        weighted = event.energy_weight * rows
        per_angle = rays.cosine * (TOTAL_KEV * weighted - total(predicted * weighted))
        pulls.append(per_angle[NEXT] - per_angle[LAST])
    per_lag = [differences(event, only[:, None] + 0 * event.x) for only in np.eye(3, dtype=np.float32)]
    along = solve(h, np.array([[dot2(each, rows) for each in per_lag] for rows in model.time_rows]))
    return along, solve(h, np.stack(pulls) / (rays.length * total(rays.sine)))


def covariance(
    event: Event, frame: tuple[Array, Array, Array], at: Array, rays: Rays, model: Linear, h: Array, spread: Array
) -> Array:
    """(3, 3, N), in the scanner's axes."""
    _, u, v = frame
    axes = np.stack([u, v, cross3(u, v)])
    along, across = responses(event, rays, model, h)
    shifts = [total(axes.swapaxes(0, 1)[:, :, None] * sigma[:, None]) for sigma in spread]  # in the plane's frame
    lift, rise = shares(event, at), share_gradients(event)
    lift_variance = dot2(rise, solve(h, rise))

    c = np.zeros((3, 3, len(h[0])), np.float32)
    c[0, 0], c[0, 1], c[1, 1] = h[0] + h[1] * h[1] * h[2], -h[1] * h[2], h[2]
    upper = [(a, b) for a in range(3) for b in range(a, 3)]
    for shift in shifts:
        flat = (rays.x * shift[0] + rays.y * shift[1]) * along + (rays.x * shift[1] - rays.y * shift[0]) * across
        moved = flat[0], flat[1], lift * shift[2]
        for a, b in upper:
            c[a, b] += total(moved[a] * moved[b])
        c[2, 2] += total(lift_variance * shift[2] ** 2)

    half = [sum(c[min(a, b), max(a, b)] * axes[b] for b in range(3)) for a in range(3)]
    turned = np.stack(half)
    for a, b in upper:
        c[a, b] = c[b, a] = total(axes[:, a] * turned[:, b])
    return c
