"""Which way each of an isotope's nuclei decays, and the prompt photons that it then sends out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..values.isotopes import Branch, Isotope
from ..values.streams import Streams

NO_POSITRON = 1  # in place of a `Decay`, and in the `true_photons` column


class Nuclei(NamedTuple):
    """A row for each decay. That of a crystal's own has no photons and no lifetime."""

    place_mm: np.ndarray  # (3, n)
    prompts_kev: np.ndarray  # (n, most photons); 0 for none
    lifetime_ps: np.ndarray  # from the nucleus's decay to its positron's annihilation


class Rays(NamedTuple):
    """Photons that are no annihilation's."""

    decay: np.ndarray  # (n,): the row of the decay that each came from
    columns: np.ndarray  # (7, n) float32: the place in mm, the direction, and the energy in keV
    streams: Streams


def drawn_branches(branches: Sequence[Branch], streams: Streams) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each of the n decays gives a positron, and its prompt photons' energies as (n, 3) in keV."""
    prompts_kev = np.zeros((len(branches), 3), np.float32)
    for row, branch in zip(prompts_kev, branches, strict=True):
        row[: len(branch.prompts_kev)] = branch.prompts_kev
    shares = np.cumsum([branch.share for branch in branches])
    chosen = shares.searchsorted(streams.uniform("branch") * shares[-1])
    return np.array([branch.end_kev > 0 for branch in branches])[chosen], prompts_kev[chosen]


def emitting_share(isotope: Isotope) -> float:
    """The decays that are simulated, for each of the isotope's. A photon that is long delayed counts as one."""
    return sum(branch.share for branch in isotope.branches)


def prompt_rays(nuclei: Nuclei, streams: Streams) -> Rays:
    """Return the prompt photons of the decays that have those streams."""
    decay, number = np.nonzero(nuclei.prompts_kev)
    own = streams[decay].split("prompt photon", number)
    columns = [nuclei.place_mm[:, decay], own.directions("direction"), nuclei.prompts_kev[decay, number]]
    return Rays(decay, np.vstack(columns, dtype=np.float32), own)
