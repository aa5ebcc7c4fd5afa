"""GATE 9 and earlier: Hits and Singles, in mm, s and MeV, as ROOT, .npy, .txt or ASCII."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ...values.errors import InputError
from ...values.hits import HitKind
from .producer import HIT, TRUE, Producer, steps_kind, vector

_UNSET, _ANNIHILATION, _PROMPT = 0, 2, 3  # of gammaType; a secondary has it unset
# Of sourceType. PositroniumSource leaves it at _ANY_GAMMA unless setPositronInteractions names the components, and
# its _ORTHO includes pick-off into two photons.
_ANY_GAMMA, _ORTHO = 1, 3
_TXT_DIGITS = 10


def _hits_kind(table: str, roles: Collection[str]) -> HitKind:
    kind = steps_kind(roles, {"eventid": "eventID", "trackid": "trackID", "parentid": "parentID"})
    return replace(kind, may_be_labelled="sourcetype" in roles or "gammatype" in roles)


def _positronium_labels(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    if not columns:
        return {}
    unset = np.zeros_like(next(iter(columns.values())))
    gamma, source = columns.get("gammatype", unset), columns.get("sourcetype", unset)
    other_gamma = ~np.isin(gamma, (_UNSET, _ANNIHILATION))
    other_source = ~np.isin(source, (_UNSET, _ANY_GAMMA, _ORTHO))
    return {"prompt": gamma == _PROMPT, "not_ortho": other_gamma | other_source, "ortho": source == _ORTHO}


_SHARED = {"time": ("t", "s"), **vector("sourcePos", TRUE)}
HITS = Producer(
    "GATE 9 Hits",
    {**vector("pos", HIT), "edep": ("e", "mev"), "PDGEncoding": ("pdg", None), **_SHARED},
    _hits_kind,
    _positronium_labels,
    _TXT_DIGITS,
)
SINGLES = Producer(
    "GATE 9 Singles",
    {**vector("globalPos", HIT), "energy": ("e", "mev"), **_SHARED},
    lambda table, roles: HitKind(has_ids="eventid" in roles),
    text_digits=_TXT_DIGITS,
)


def holds_pairs(names: Collection[str]) -> bool:
    """Coincidences and delayed coincidences have each column twice, ending in 1 and 2."""
    return {"time1", "time2"} <= set(names) and "time3" not in names


def _cell_kind(cell: str) -> str:
    """I for an integer, T for a time with all its digits, F for another float, and W for a word."""
    if re.fullmatch(r"-?\d+", cell):
        return "I"
    if found := re.fullmatch(r"-?\d\.(\d+)e[-+]\d+", cell):
        return "T" if len(found[1]) > 9 else "F"
    return "W"


def ascii_names(cells: list[str], where: str) -> list[str] | None:
    """The columns of a row of Hits.dat or Singles.dat, which have no header. None for any other text.

    The volume ids vary in number, and a mask can drop any column. So the whole row's pattern must fit.
    """
    pattern = "".join(map(_cell_kind, cells[:200]))
    plain = pattern.replace("T", "F")
    if singles := re.fullmatch(r"IIIFFF(I*)FFFFF(I{0,4}W{0,2})", plain):
        start = ["runID", "eventID", "", "sourcePosX", "sourcePosY", "sourcePosZ"]
        hit = ["time", "energy", "globalPosX", "globalPosY", "globalPosZ"]
        return start + [""] * len(singles[1]) + hit + [""] * len(singles[2])
    if hits := re.fullmatch(r"II(I{2,})FFFFFFIIIIIIWWW", plain):
        step = ["time", "edep", "", "posX", "posY", "posZ", "PDGEncoding", "trackID", "parentID"]
        return ["runID", "eventID"] + [""] * len(hits[1]) + step + [""] * 6
    if "F" in pattern and pattern.count("T") == 2:
        raise InputError(f"{where}: no triples: it looks like GATE's ASCII Coincidences, which are two-photon pairs")
    if "F" in pattern and pattern.count("T") == 1:
        raise InputError(
            f"{where}: it looks like GATE's ASCII output, but its {len(cells)} columns are not the usual ones, as "
            "when setSingleMask drops some. Write it with no mask, or name the columns by number, as in "
            f"--column t_s={pattern.index('T') + 1}"
        )
    return None


def run_name(file_name: str, others: Collection[str]) -> str:
    """GATE continues name.root in name_1.root, and writes name.hits_<detector>.npy for each detector.

    Without name.root itself among the `others`, name_1.root and name_2.root are separate jobs.
    """
    first = re.sub(r"_\d+(\.(root|dat|npy|txt))$", r"\1", file_name)
    name = first if first in others else file_name
    return re.sub(r"(\.hits|\.Singles|Hits|Singles)_[A-Za-z][^.]*(\.(root|dat|npy|txt))$", r"\1\2", name)


def without_run(tree: str) -> str:
    """The trees of runs after the first end in _run<N>."""
    return re.sub(r"_run\d+$", "", tree)
