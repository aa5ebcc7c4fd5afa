"""PETSIRD's header: the crystals, the bins and the resolutions. Models 0.7 to 0.12 agree on these."""

import dataclasses
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ...values.account import Account
from ...values.errors import InputError
from ...values.scanner import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, RANGES, Scanner

PS_PER_MM = 2 / LIGHT_MM_PER_PS  # TOF bins measure half a path difference
_TYPICAL_KEV = 340.0
_MOST_CRYSTALS = 50_000_000


def numbers(array: Any) -> np.ndarray:
    """NDJSON gives an array of free length with its shape."""
    return np.asarray(array["data"] if isinstance(array, dict) else array, float)


def matrix_of(transform: dict[str, Any]) -> np.ndarray:
    return numbers(transform["matrix"]).reshape(3, 4)


def transformed(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (matrices[..., :3] @ points[..., None])[..., 0] + matrices[..., 3]


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _width(all_edges: list[np.ndarray]) -> float:
    """The widest typical bin; infinite where there is only one."""
    return max((float(np.median(np.diff(e))) if len(e) > 2 else math.inf for e in all_edges), default=math.inf)


def _within_range(values: dict[str, Any]) -> dict[str, Any]:
    return {name: min(max(value, RANGES[name][0]), RANGES[name][1]) for name, value in values.items()}


class ModuleType:
    """The crystals of one type of module, in the order of the detection bins."""

    def __init__(self, modules: dict[str, Any], energy_bins: dict[str, Any]) -> None:
        elements = modules["object"]["detectingElements"]
        corners = np.array([numbers(corner["c"]) for corner in elements["object"]["shape"]["corners"]])
        inner, outer = (np.array(list(map(matrix_of, each["transforms"]))) for each in (elements, modules))
        if len(inner) * len(outer) > _MOST_CRYSTALS:
            raise ValueError(f"it has {len(inner) * len(outer):,} crystals")
        self.centres = transformed(outer[:, None], transformed(inner, corners.mean(axis=0))).reshape(-1, 3)
        self.edges = (outer[0, :, :3] @ inner[0, :, :3] * np.ptp(corners, axis=0)).T  # of the first crystal
        self.energy_edges = numbers(energy_bins["edges"])
        self.energies = _centres(self.energy_edges)


class Header:
    def __init__(self, header: dict[str, Any], where: str) -> None:
        self._where, self._info = where, header["scanner"]
        modules = self._info["scannerGeometry"]["replicatedModules"]
        self.types = list(map(ModuleType, modules, self._info["eventEnergyBinEdges"]))
        alignment = self._info.get("gantryAlignment")
        self.alignment = None if alignment is None else matrix_of(alignment)
        policy = self._info.get("tripleEventPolicy") not in (None, "none")
        self.declares_triples = bool(self._info.get("tripleEventsAreStored", policy))

    def _tof_index(self, a: int, b: int) -> tuple[int, int]:
        """The matrices are triangular, or square with either half left blank."""
        rows = self._info["tofBinEdges"]
        filled = b < len(rows[a]) and len(numbers(rows[a][b]["edges"])) > 0
        return (a, b) if filled or a >= len(rows[b]) else (b, a)

    def _tof_edges(self, a: int, b: int) -> np.ndarray:
        row, column = self._tof_index(a, b)
        return numbers(self._info["tofBinEdges"][row][column]["edges"])

    def tof_centres_mm(self, a: int, b: int) -> np.ndarray:
        return _centres(self._tof_edges(a, b))

    def _tof_fwhm_mm(self, a: int, b: int) -> float:
        rows = self._info["tofResolution"]
        both = [float(rows[i][k]) for i, k in ((a, b), (b, a)) if i < len(rows) and k < len(rows[i])]
        return next((value for value in both if value > 0), 0.0)

    def _own_scanner(self, pairs: Collection[tuple[int, int]], used: list[int]) -> Scanner:
        timing = [self._tof_fwhm_mm(*pair) for pair in pairs]
        energy = [float(value) for k, value in enumerate(self._info["energyResolutionAt511"]) if k in used]
        if not (min(timing, default=0) > 0 and min(energy, default=0) > 0):
            raise InputError(
                f"{self._where}: its header gives no TOF or no energy resolution; pass --scanner", "scanner"
            )
        centres, first = np.concatenate([self.types[k].centres for k in used]), self.types[used[0]]
        outward = np.append(first.centres[0, :2], 0)
        depth, axial, arc = (
            max(float(np.linalg.norm(first.edges[np.abs(first.edges @ axis).argmax()])), 0.01)
            for axis in (outward, np.array([0, 0, 1]), np.cross(outward, [0, 0, 1]))
        )
        radius, length = np.median(np.hypot(*centres.T[:2])), 2 * np.abs(centres[:, 2]).max() + axial
        values = {
            "crt_ps": max(timing) * PS_PER_MM * 2.35 / FWHM_PER_SIGMA,
            "energy_eta": max(energy) * math.sqrt(511) / FWHM_PER_SIGMA,
            "radius_mm": radius - depth / 2,
            "crystal_depth_mm": depth,
            "length_mm": length,
            "rings": round(length / axial),
            "crystals_per_ring": round(2 * math.pi * radius / arc),
        }
        return Scanner(**_within_range(values))

    def scanner(
        self, given: Scanner | None, pairs: Collection[tuple[int, int]], binned_times: bool, account: Account
    ) -> Scanner:
        """The header's scanner or the given one, with the bins' widths added to its resolutions.

        `pairs` are the module types between which events were seen. No other type counts.
        """
        used = sorted({kind for pair in pairs for kind in pair})
        scanner = given or self._own_scanner(pairs, used)
        tof = _width([self._tof_edges(*pair) for pair in pairs]) * PS_PER_MM if binned_times else 0
        energy = _width([self.types[kind].energy_edges for kind in used])
        if math.isinf(tof) and math.isinf(energy):
            raise InputError(
                f"{self._where}: with one TOF bin and one energy window, a triple says nothing of its vertex"
            )
        energy_sigma = scanner.energy_eta * math.sqrt(_TYPICAL_KEV)
        for what, unit, width, most in (
            ("TOF", "ps", tof, 2 * scanner.crt_ps),
            ("energy", "keV", energy, 5 * energy_sigma),
        ):
            if width > most:
                bins = "there is only one" if math.isinf(width) else f"{width:.0f} {unit} wide"
                account.warn(f"{self._where}: the {what} bins ({bins}) are too coarse to help, and are weighted down")
        widened = {
            "crt_ps": math.hypot(scanner.crt_ps, 2.35 * tof / math.sqrt(12)),
            "energy_eta": math.hypot(scanner.energy_eta, energy / math.sqrt(12 * _TYPICAL_KEV)),
        }
        return dataclasses.replace(scanner, **_within_range(widened))
