"""Whether a body fits into the scanner. It may be longer, as a patient is."""

from dataclasses import replace

import numpy as np

from ..values.errors import InputError
from ..values.geometry.ring import Ring
from ..values.placement import Placement
from ..values.scanner import Scanner
from .body import MATTER_PER_CM, Body

_FAINT_PER_CM = 0.02  # below lung
_MOST_DROPPED = 0.05  # of a map's matter: the edge of the CT's own couch, say, but no body


def bore_text(scanner: Scanner) -> str:
    centre = np.rint(scanner.geometry.envelope.centre_mm).astype(int).tolist()
    text = f"the scanner's radius is {scanner.radius_mm:g} mm and its length {scanner.length_mm:g} mm"
    return text + f", around {centre} mm" * any(centre)


def _touches(body: Body, scanner: Scanner) -> bool:
    """Between panels, it may reach past their distance."""
    crystals = scanner.geometry
    if isinstance(crystals, Ring):
        return body.reach_mm > crystals.radius_mm
    return bool(body.per_cm(*crystals.random_points(np.random.default_rng(0), 50_000)).max() > MATTER_PER_CM)


def _beyond_an_end(body: Body, scanner: Scanner) -> bool:
    (_, _, middle_mm), _, _, length_mm = scanner.geometry.envelope
    return max(body.low_mm - middle_mm, middle_mm - body.high_mm) >= length_mm / 2


def _trimmed(body: Body, scanner: Scanner, below_per_cm: float) -> tuple[Body, float]:
    """Without what lies beyond the bore and is thinner than that. Also its share of the matter along the scanner."""
    assert body.mu_map is not None
    data, centre_mm = body.mu_map.data.copy(), np.array(scanner.geometry.envelope.centre_mm)[:, None]
    radius_mm = scanner.radius_mm - (0 if scanner.geometry.is_gapless else body.mu_map.spacing_mm.max())
    dropped = whole = 0.0
    for i, plane in enumerate(data):
        j, k = np.nonzero(plane)
        x, y, z = body.mu_map.places(np.array([np.full(len(j), i), j, k])) - centre_mm
        mu, is_along = plane[j, k], np.abs(z) < scanner.length_mm / 2
        goes = (np.hypot(x, y) > radius_mm) & (mu < below_per_cm)
        dropped += mu[goes & is_along].sum()
        whole += mu[is_along].sum()
        plane[j[goes], k[goes]] = 0
    return body.with_map(replace(body.mu_map, data=data)), dropped / max(whole, 1e-30)


def _within_bore(body: Body, scanner: Scanner) -> Body:
    """As it was, if too much of it lies beyond."""
    trimmed = _trimmed(body, scanner, _FAINT_PER_CM)[0]
    if trimmed.mu_map and not _touches(trimmed, scanner):
        return replace(trimmed, mu_map=trimmed.mu_map.noted("has a faint residue beyond the bore, which is left out"))
    trimmed, share = _trimmed(body, scanner, np.inf)
    if trimmed.mu_map is None or share > _MOST_DROPPED:
        return body
    text = f"has {share:.1%} of its matter beyond the bore, which is left out. Is it shifted, or is that a couch?"
    if share > 0.002:
        return replace(trimmed, mu_map=trimmed.mu_map.with_finding("map-beyond-bore", text))
    return replace(trimmed, mu_map=trimmed.mu_map.noted("is cut to the bore's width"))


def placing_advice(body: Body, centre_mm: np.ndarray) -> str:
    """For a map that lies far from that place."""
    assert body.bounds_mm is not None
    centring = Placement(shift_mm=np.rint(centre_mm - body.bounds_mm.mean(axis=0))).after(body.placement)
    return f"--align-map finds its place from the pairs, and {centring.flags} would centre it"


def inside_scanner(body: Body, scanner: Scanner, field: str) -> Body:
    if body.is_air:
        return body
    found = _within_bore(body, scanner) if body.mu_map and _touches(body, scanner) else body
    if _touches(found, scanner) or _beyond_an_end(found, scanner):
        advice = f"; {placing_advice(body, np.array(scanner.geometry.envelope.centre_mm))}" if body.mu_map else ""
        raise InputError(
            f"{body.mu_map.where if body.mu_map else 'the water cylinder'}: the body lies outside the bore: it "
            f"reaches {body.reach_mm:.0f} mm from the axis, with z from {body.low_mm:.0f} to {body.high_mm:.0f} "
            f"mm; {bore_text(scanner)}{advice}",
            field,
        )
    return found
