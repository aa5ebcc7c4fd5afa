"""A DICOM series as one volume, in the equipment's frame. docs/maps.md has the axes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ...values.errors import BusyError, InputError, MissingExtraError
from ...values.findings import Finding
from ...values.progress import checkpoint
from ...values.volume import LPS_TO_RAS, Frame
from ..containers.limits import Limits
from .dicom_slices import Slice, dataset_of, slices_of, values_of
from .files import File, OnDisk, Unreadable
from .stack import Stack

STUDY_ELEMENTS = (
    "SpecificCharacterSet PatientName PatientID IssuerOfPatientID PatientBirthDate PatientSex StudyInstanceUID "
    "StudyDate StudyTime StudyID AccessionNumber ReferringPhysicianName StudyDescription FrameOfReferenceUID "
    "PositionReferenceIndicator PatientPosition"
)
_LPS_TO_EQUIPMENT = {  # head or feet first; supine, prone, or on the left or right side
    "HFS": np.diag([1, 1, 1]),
    "HFP": np.diag([-1, -1, 1]),
    "FFS": np.diag([-1, 1, -1]),
    "FFP": np.diag([1, -1, -1]),
    "HFDL": np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    "HFDR": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
    "FFDL": np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]),
    "FFDR": np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1]]),
}
_SAME_MM, _EVEN_MM = 0.01, 0.1  # positions are often rounded
_WIDER = 1.4  # a missing slice doubles a gap


def _listed(slices: list[Slice], limits: Limits) -> str:
    first = slices[0]
    text = f"{first.series}, {len(slices)} slices of {first.shape[0]} × {first.shape[1]}, {first.thickness_mm:g} mm"
    return text if limits.apply else f"{text} ({first.file.name})"


def _chosen_series(files: Sequence[File], named: File | None, limits: Limits) -> list[Slice]:
    """The only one, or that of the file that was named. A second copy of a slice is left out."""
    by_series: dict[str, dict[str, Slice]] = defaultdict(dict)
    for file in files:
        checkpoint()
        for each in slices_of(file, limits):
            by_series[each.series_uid][each.uid] = each
    if named:
        by_series = {each.series_uid: by_series[each.series_uid] for each in slices_of(named, limits)}
    volumes = [list(slices.values()) for slices in by_series.values() if len(slices) > 1]
    if not volumes:
        raise Unreadable("it has no series of two or more slices; give the folder or a zip with all of them")
    if len(volumes) > 1:
        advice = "give one file of the series that you mean" if isinstance(files[0], OnDisk) else "zip only one"
        listing = "; ".join(_listed(each, limits) for each in volumes[:20])
        raise Unreadable(f"it holds {len(volumes)} series, so {advice}: {listing}")
    return volumes[0]


def _in_order(slices: list[Slice]) -> tuple[list[Slice], np.ndarray]:
    """Also their distances from the first, along the line on which they lie."""
    first = slices[0]
    if any(each.shape != first.shape or np.abs(each.steps_mm - first.steps_mm).max() > 1e-3 for each in slices):
        raise Unreadable("its slices differ in size or direction")
    normal = np.cross(*first.steps_mm.T)
    slices = sorted(slices, key=lambda each: each.first_mm @ normal)
    offsets_mm = np.array([each.first_mm for each in slices]) - slices[0].first_mm
    along_mm = np.linalg.norm(offsets_mm, axis=1)
    if not (np.diff(along_mm) > _SAME_MM).all():
        raise Unreadable("two of its slices lie at one place, as in a series of several phases; give one phase")
    if np.abs(offsets_mm - np.outer(along_mm / along_mm[-1], offsets_mm[-1])).max() > 1:
        raise Unreadable("its slices do not lie on one line")
    return slices, along_mm


def _check_none_missing(slices: list[Slice], along_mm: np.ndarray) -> None:
    """A wide gap is uneven spacing, unless the slices' numbers, its neighbours or their thickness speak against it."""
    gaps_mm = np.diff(along_mm)
    if len(gaps_mm) < 2:
        return
    over_neighbours = gaps_mm / np.maximum(np.append(gaps_mm[1:], 0), np.append(0, gaps_mm[:-1]))
    number_steps = np.abs(np.diff([each.number or 0 for each in slices]))
    is_hole = over_neighbours > _WIDER
    if (number_steps == 1).all():  # they may have been numbered anew since the loss
        is_hole &= (np.abs(over_neighbours - np.rint(over_neighbours)) < 0.05) | (over_neighbours > 3)
    else:
        is_hole |= number_steps > number_steps.min()
        if len({each.thickness_mm for each in slices}) == 1 and slices[0].thickness_mm:
            is_hole |= gaps_mm > _WIDER * slices[0].thickness_mm
    if len(holes := np.flatnonzero(is_hole & (gaps_mm > _WIDER * gaps_mm.min()))):
        before, after = (slices[k].first_mm[2] for k in (holes[0], holes[0] + 1))
        more = f", and in {len(holes) - 1} more places" * (len(holes) > 1)
        raise Unreadable(f"slices are missing between z = {before:g} and {after:g} mm{more}")


def _even_places(along_mm: np.ndarray) -> np.ndarray:
    """Where each of the volume's planes lies, counted in slices."""
    if np.abs(along_mm - np.linspace(0, along_mm[-1], len(along_mm))).max() < _EVEN_MM:
        return np.arange(len(along_mm))
    step_mm = max(np.quantile(np.diff(along_mm), 0.25, method="lower"), along_mm[-1] / len(along_mm) / 4)
    even_mm = np.linspace(0, along_mm[-1], round(along_mm[-1] / step_mm) + 1)
    return np.interp(even_mm, along_mm, np.arange(len(along_mm)))


def _planes(slices: list[Slice], places: np.ndarray, limits: Limits) -> Iterator[np.ndarray]:
    @lru_cache(maxsize=1)
    def dataset(file: File) -> Any:
        return dataset_of(file, limits, pixels=True)

    @lru_cache(maxsize=2)
    def plane(k: int) -> np.ndarray:
        try:
            return values_of(slices[k], dataset(slices[k].file))
        except (Unreadable, InputError, BusyError, MissingExtraError, MemoryError):
            raise
        except Exception as error:  # each decoder has its own
            place = f"the slice at z = {slices[k].first_mm[2]:g} mm"
            raise Unreadable(f"the pixels of {place} are cut short, damaged or in a rare compression") from error

    for place in places:
        below, share = int(place), np.float32(place % 1)
        yield (1 - share) * plane(below) + share * plane(below + 1) if share else plane(below)


def _study(dataset: Any) -> dict[str, bytes]:
    """Undecoded, so that no name passes through a warning or a log on the way."""
    values = {name: dataset.get_item(name).value for name in STUDY_ELEMENTS.split() if name in dataset}
    return {name: each if isinstance(each, bytes) else _as_stored(each) for name, each in values.items()}


def _as_stored(value: Any) -> bytes:
    """pydicom decodes the character set as it reads."""
    return (value if isinstance(value, str) else "\\".join(value or ())).encode()


def read_series(files: Sequence[File], named: File | None, are_labels: bool, limits: Limits) -> Stack:
    slices, along_mm = _in_order(_chosen_series(files, named, limits))
    _check_none_missing(slices, along_mm)
    first, places, findings = slices[0], _even_places(along_mm), []
    step_mm = (slices[-1].first_mm - first.first_mm) / (len(places) - 1)
    if (places % 1).any():
        text = f"has unevenly spaced slices, and is resampled to {np.linalg.norm(step_mm):.3g} mm"
        findings.append(Finding("routine", text))

    study = _study(dataset_of(first.file, limits))
    position = study.get("PatientPosition", b"").decode(errors="replace").strip(" \0")
    if position not in _LPS_TO_EQUIPMENT:
        position = "HFS"
        text = "states no patient position that is known, so head first and supine is taken"
        findings.append(Finding("map-header", text, "export it again with its PatientPosition"))
    text = f"is read from {first.series}, of {len(slices)} slices, with the patient lying {position}"
    findings.append(Finding("routine", text))
    to_equipment, to_lps = _LPS_TO_EQUIPMENT[position], np.eye(4)
    to_lps[:3, :3] = to_equipment.T
    affine = to_equipment @ np.column_stack([first.steps_mm, step_mm, first.first_mm])
    planes = _planes(slices, np.rint(places) if are_labels else places, limits)
    frame = Frame(LPS_TO_RAS @ to_lps, study)
    return Stack((*first.shape, len(places)), affine, planes, 2, frame, first.kvp, tuple(findings))
