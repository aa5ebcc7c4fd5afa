"""What a positron does before it annihilates: how far it goes, what it radiates, and how long it lives."""

import math
from functools import cache

import numpy as np

from ..physics.body import MATTER_PER_CM, Body
from ..physics.composition import composition_of
from ..physics.electrons import radiated_per_kev, track_mm
from ..physics.mu_map import WATER_PER_CM
from ..values.isotopes import ISOTOPES, Isotope
from ..values.scanner import ELECTRON_KEV
from ..values.streams import Streams
from .nuclei import Rays

WATER_LIFETIME_PS = 1800.0  # of ortho-positronium
_PARA_PS, _FREE_PS, _ORTHO_SHARE = 125.0, 400.0, 0.25  # about as in tissue; para-positronium is a third as common
_OXYGEN, _FINE_STRUCTURE = 8, 1 / 137.036
_SOFTEST_KEV, _HARDEST_KEV = 20, 2000
_WATER = composition_of("H2O", 1)


def _speed(kinetic_kev: np.ndarray) -> np.ndarray:
    return np.sqrt(1 - (ELECTRON_KEV / (kinetic_kev + ELECTRON_KEV)) ** 2)


@cache
def spectrum_of(isotope: Isotope) -> tuple[np.ndarray, np.ndarray]:
    """Each whole keV from 1, and its share of the positrons: the allowed shape, with the nucleus's repulsion."""
    kinetic = np.arange(1, max(branch.end_kev for branch in isotope.branches))
    total = kinetic + ELECTRON_KEV
    momentum = np.sqrt(total**2 - ELECTRON_KEV**2)
    coulomb = 2 * np.pi * (isotope.atomic_number - 1) * _FINE_STRUCTURE * total / momentum
    shares = np.zeros(len(kinetic))
    for branch in isotope.with_positron:
        shape = coulomb / np.expm1(coulomb) * momentum * total * np.maximum(branch.end_kev - kinetic, 0) ** 2
        shares += branch.share / isotope.branching * shape / shape.sum()
    return kinetic, shares


@cache
def _photons_above(isotope: Isotope) -> tuple[np.ndarray, np.ndarray]:
    """Photon energies, falling; and how many photons above each a positron radiates in water.

    It is Kramers' law over the beta spectrum, with the factor by which a nucleus repels the positron.
    """
    kinetic, shares = spectrum_of(isotope)
    photon_kev = np.arange(min(int(kinetic[-1]), _HARDEST_KEV), _SOFTEST_KEV, -1) - 0.5
    after = np.maximum(kinetic[:, None] - photon_kev, 1e-3)
    slowing = np.minimum(1 / _speed(kinetic)[:, None] - 1 / _speed(after), 0)
    per_kev_lost = 2 * radiated_per_kev(_WATER) / photon_kev * np.exp(2 * np.pi * _OXYGEN * _FINE_STRUCTURE * slowing)
    passing = np.cumsum(shares[::-1])[::-1]  # the share of the positrons that slow down through each energy
    return photon_kev, np.cumsum(np.einsum("i,ij->j", passing, per_kev_lost))


def bremsstrahlung(
    places_mm: np.ndarray, has_positron: np.ndarray, streams: Streams, isotope: Isotope | None = None
) -> Rays:
    """Return the photons that the positrons of decays at the (3, n) places radiate. By default they are F-18's."""
    photon_kev, above = _photons_above(isotope or ISOTOPES["F-18"])
    draw = streams.uniform("radiates")
    decay = np.flatnonzero((draw < above[-1]) & has_positron)
    energy_kev = np.interp(draw[decay], above, photon_kev)
    own = streams[decay].split("bremsstrahlung")
    columns = [places_mm[:, decay], own.directions("direction"), energy_kev]
    return Rays(decay, np.vstack(columns, dtype=np.float32), own)


@cache
def _tracks_mm(isotope: Isotope) -> tuple[np.ndarray, np.ndarray]:
    """The share of the positrons up to each energy, and its root mean square distance in water."""
    kinetic, shares = spectrum_of(isotope)
    return np.cumsum(shares), track_mm(_WATER, len(kinetic) + 1)[1:]


def annihilation_places(places: np.ndarray, isotope: Isotope, body: Body, streams: Streams) -> np.ndarray:
    """(3, n). A positron ends anywhere in a ball, which is the larger the thinner the matter at its start.

    A source in air is taken to be sealed in water. A positron that would leave the body stays where it began.
    """
    mu = body.per_cm(*places)
    of_energy, of_radius = streams.uniforms("range", 2)
    in_water_mm = np.interp(of_energy, *_tracks_mm(isotope)) * math.sqrt(5 / 3) * np.cbrt(of_radius)
    in_matter = mu > MATTER_PER_CM
    distance_mm = in_water_mm * WATER_PER_CM / np.where(in_matter, mu, WATER_PER_CM)
    ends = places + streams.directions("heading") * distance_mm
    return np.where(in_matter & (body.per_cm(*ends) <= MATTER_PER_CM), places, ends).astype(np.float32)


def lifetimes_ps(photons: np.ndarray, ortho_ps: np.ndarray | float, streams: Streams) -> np.ndarray:
    """Three-photon decays are all ortho-positronium's. Of the others, most are sooner, if it lives longer than they."""
    way = np.where(photons == 3, 0, streams.uniform("way"))
    mean_ps = np.select([way < _ORTHO_SHARE, way < _ORTHO_SHARE * 4 / 3], [np.inf, _PARA_PS], _FREE_PS)
    return np.minimum(mean_ps, ortho_ps) * streams.exponential("lifetime")
