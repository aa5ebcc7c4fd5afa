"""Which way each of an isotope's nuclei decays, and the prompt photons that it then sends out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..physics.decay import isotropic
from ..values.isotopes import Branch, Isotope

NO_POSITRON = 1  # in place of a `Decay`, and in the `true_photons` column


class Nuclei(NamedTuple):
    """A row for each decay. That of a crystal's own has no photons and no lifetime."""

    place_mm: np.ndarray  # (3, n)
    prompts_kev: np.ndarray  # (n, most photons); 0 for none
    lifetime_ps: np.ndarray  # from the nucleus's decay to its positron's annihilation


def drawn_branches(branches: Sequence[Branch], n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of n decays gives a positron, and its prompt photons' energies."""
    prompts_kev = np.zeros((len(branches), 3), np.float32)
    for row, branch in zip(prompts_kev, branches, strict=True):
        row[: len(branch.prompts_kev)] = branch.prompts_kev
    shares = np.cumsum([branch.share for branch in branches])
    chosen = shares.searchsorted(rng.random(n) * shares[-1])
    return np.array([branch.end_kev > 0 for branch in branches])[chosen], prompts_kev[chosen]


def emitting_share(isotope: Isotope) -> float:
    """The decays that are simulated, for each of the isotope's. A photon that is long delayed counts as one."""
    return sum(branch.share for branch in isotope.branches)


def prompt_rays(nuclei: Nuclei, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each prompt photon's decay, and a (7, n) place, direction and energy."""
    decay, number = np.nonzero(nuclei.prompts_kev)
    rays = [nuclei.place_mm[:, decay], isotropic(rng, len(decay)), nuclei.prompts_kev[decay, number]]
    return decay, np.vstack(rays, dtype=np.float32)
