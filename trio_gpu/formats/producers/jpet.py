"""J-PET's o-Ps ntuple: an entry for each decay, with its hits' `times` in ns and `pos` in cm.

Plastic gives no photon energies. `tots`, the time over threshold, measures only a Compton deposit.
"""

from ...values.hits import HitKind
from .producer import HIT, Producer, vector

PRODUCERS = tuple(
    Producer(
        "J-PET",
        {**vector(prefix, HIT, "cm"), "times": ("t", "ns")},
        lambda table, roles: HitKind(has_ids=True, raw=False),
    )
    for prefix in ("pos.f", "pos_f")  # as ROOT splits a TVector3
)
