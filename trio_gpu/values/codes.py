"""Every kind of finding: its code, its outcome, and the results that it would spoil. docs/findings.md explains each."""

from enum import Flag, auto
from typing import Literal, NamedTuple

Outcome = Literal["corrected", "refused", "harmless"]
MOST_BIAS = 0.03  # the share by which a fault may move an image or a fraction before it is a finding
OF_CALIBRATION = ("uncalibrated", "far-from-calibrated")  # the codes that say that a scanner needs calibrating


class Results(Flag):
    """What a run makes. A corrected image of triples, say, is of several of these kinds at once."""

    NONE = 0
    VERTICES = auto()  # or anything that is made from them
    MLEM = auto()  # with or without the physical model
    CORRECTED = auto()  # by the physical model: an image, or the fraction
    ACTIVITY = auto()  # a corrected image, whose scale does not cancel as the fraction's does
    PAIR_ACTIVITY = auto()  # the same, of pairs
    TRIPLE_COUNTS = auto()  # a corrected image of triples, or the fraction
    BQ_PER_ML = auto()
    REGIONS = auto()


class Kind(NamedTuple):
    """A refused kind stops only the results that it `spoils`. With any other result it is only shown."""

    outcome: Outcome
    shown_as: Literal["warning", "note", "routine"] = "warning"
    spoils: Results = Results.NONE


def _refuses(results: Results) -> Kind:
    return Kind("refused", "warning", results)


_CORRECTED, _HARMLESS = Kind("corrected"), Kind("harmless")

KINDS: dict[str, Kind] = {
    # The files
    "duplicate-input": _refuses(Results.VERTICES),
    "ambiguous-ids": _refuses(Results.VERTICES),
    "rows-lost": _refuses(Results.CORRECTED),
    "no-pairs": Kind("refused", "routine", Results.CORRECTED),
    "no-veto": _refuses(Results.TRIPLE_COUNTS),
    "joined-by-photon": _refuses(Results.CORRECTED),
    "same-decays": _CORRECTED,
    "repeated-rows": _CORRECTED,
    "cut-short": _HARMLESS,
    "rows-left-out": _HARMLESS,
    "rounded-ids": _HARMLESS,
    "pairs-missing": _HARMLESS,
    "unused-column": _HARMLESS,
    "legacy-encoding": _HARMLESS,
    "table-changed": _HARMLESS,
    "no-energies": _HARMLESS,
    "earlier-warning": _HARMLESS,
    "unfinished-input": Kind("harmless", "note"),
    # The scanner
    "no-scanner": Kind("refused", "note", Results.CORRECTED),
    "no-resolutions": Kind("refused", "note", Results.CORRECTED),
    "other-scanner": _refuses(Results.CORRECTED),
    "stand-in-scanner": _refuses(Results.CORRECTED),
    "scanner-moves": _refuses(Results.CORRECTED),
    "uncalibrated": _refuses(Results.CORRECTED),
    "far-from-calibrated": _refuses(Results.VERTICES),
    "astray-hits": _refuses(Results.CORRECTED),
    "trigger": _refuses(Results.CORRECTED),
    "dead-time": _refuses(Results.CORRECTED),
    "thresholds-differ": _refuses(Results.CORRECTED),
    "wrong-threshold": _refuses(Results.MLEM),
    "dead-blocks": _CORRECTED,
    "other-threshold": _CORRECTED,
    "threshold-found": Kind("corrected", "note"),
    "coarse-bins": _CORRECTED,
    "no-triples": _HARMLESS,
    "calibration-in-doubt": _HARMLESS,
    "scanner-inferred": Kind("harmless", "routine"),
    # Data that do not fit it
    "wrong-positions": _refuses(Results.VERTICES),
    "wrong-times": _refuses(Results.VERTICES),
    "wrong-energies": _refuses(Results.VERTICES),
    "mixed-up-hits": _refuses(Results.VERTICES),
    "wrong-resolutions": _refuses(Results.VERTICES),
    "poor-fit": _refuses(Results.CORRECTED),
    "wrong-geometry": _refuses(Results.MLEM),
    "background": _refuses(Results.CORRECTED),
    # The clock
    "clocks-restart": _refuses(Results.CORRECTED),
    "clocks-overlap": _refuses(Results.BQ_PER_ML),
    "duration-in-doubt": _refuses(Results.BQ_PER_ML),
    "coarse-times": _refuses(Results.CORRECTED),
    "clock-laps": _CORRECTED,
    "stray-stamps": _CORRECTED,
    "many-gaps": _CORRECTED,
    "pauses": Kind("corrected", "note"),
    "clock-wraps": Kind("corrected", "note"),
    # The isotope
    "wrong-isotope": _refuses(Results.CORRECTED),
    "isotope-found": Kind("corrected", "note"),
    "rare-prompts": _HARMLESS,
    "isotope-overruled": _HARMLESS,
    # The map and the regions
    "no-map": _refuses(Results.MLEM),
    "misplaced-map": _refuses(Results.CORRECTED),
    "map-cut-off": _refuses(Results.CORRECTED),
    "map-values": _refuses(Results.CORRECTED),
    "map-header": _refuses(Results.CORRECTED),
    "axes-in-doubt": Kind("refused", "note", Results.REGIONS),
    "regions-in-doubt": _refuses(Results.REGIONS),
    "unsure-mirroring": _refuses(Results.REGIONS),
    "unsure-shift": _refuses(Results.REGIONS),
    "calibration-factor": _refuses(Results.REGIONS),
    "map-aligned": Kind("corrected", "note"),
    "scaled-by-region": Kind("corrected", "note"),
    "map-unit": _CORRECTED,
    "map-fill": _CORRECTED,
    "map-beyond-bore": _HARMLESS,
    "ct-voltage": _HARMLESS,
    "ct-metal": _HARMLESS,
    "regions-outside": _HARMLESS,
    "map-unchecked": Kind("harmless", "note"),
    # The model
    "scatter-mismatch": _refuses(Results.CORRECTED),
    "little-matter": _refuses(Results.ACTIVITY),
    "photopeak-mismatch": _refuses(Results.PAIR_ACTIVITY),
    "chi2-mismatch": _refuses(Results.TRIPLE_COUNTS),
    "two-photon-decays": _refuses(Results.TRIPLE_COUNTS),
    "field-fitted": Kind("corrected", "note"),
    "chi2-differs": _HARMLESS,
    "field-too-small": _HARMLESS,
    "too-few-triples": _HARMLESS,
    "noisy-voxels": Kind("harmless", "note"),
    # Any run
    "idle-option": _HARMLESS,
    "routine": Kind("harmless", "routine"),
}

# These come with the scanner, and so never from the input that another scanner was read with.
OF_THE_SCANNER = frozenset({"no-scanner", "no-resolutions", "scanner-inferred"})
# Whoever fits stored triples judges these again, perhaps with a better scanner or the right units.
OF_THE_FIT = frozenset(
    {"wrong-positions", "wrong-times", "wrong-energies", "mixed-up-hits", "wrong-resolutions", "poor-fit"}
    | {"wrong-geometry", "background"}
)
