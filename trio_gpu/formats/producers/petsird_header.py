"""PETSIRD's header: the crystals, the bins and the resolutions. Models 0.7 to 0.12 agree on these."""

import dataclasses
import math
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...values.account import Account
from ...values.errors import InputError
from ...values.geometry.boxes import box_columns
from ...values.geometry.building import Given, crystals_from
from ...values.geometry.crystals import SIZE
from ...values.scanner import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, RANGES, Scanner
from ...values.scintillators import ELEMENTS, MATERIALS

PS_PER_MM = 2 / LIGHT_MM_PER_PS  # TOF bins measure half a path difference
_TYPICAL_KEV = 340.0
_MOST_CRYSTALS = 50_000_000


@contextmanager
def known_model(where: str) -> Iterator[None]:
    """The file's own schema shapes its values, so another model shows as a missing or misshapen field."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, AttributeError) as error:
        raise InputError(
            f"{where}: its content does not follow PETSIRD's models 0.7 to 0.12 ({error!r:.100}). If it is of "
            "another model, install the petsird library of that version and rewrite its events as a table of hits"
        ) from error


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


def _used(pairs: Collection[tuple[int, int]]) -> list[int]:
    return sorted({kind for pair in pairs for kind in pair})


def _nearest_ring(columns: dict[str, np.ndarray]) -> dict[str, float]:
    depth, width, height = (max(float(np.median(columns[name])), 0.01) for name in SIZE)
    radius = float(np.median(np.hypot(columns["x_mm"], columns["y_mm"])))
    length = 2 * float(np.abs(columns["z_mm"]).max()) + height
    counts = {"rings": round(length / height), "crystals_per_ring": round(2 * math.pi * radius / width)}
    return {"radius_mm": radius - depth / 2, "crystal_depth_mm": depth, "length_mm": length} | counts


def _box_edges(corners: np.ndarray) -> np.ndarray:
    """(edge, xyz), from a box's eight corners in any order."""
    edges: list[np.ndarray] = []
    for step in sorted(corners - corners[0], key=lambda step: float(step @ step))[1:]:
        if len(edges) < 3 and all(abs(step @ edge) < 0.01 * (edge @ edge) for edge in edges):
            edges.append(step)
    return np.array(edges) if len(edges) == 3 else np.diag(np.ptp(corners, axis=0))


class ModuleType:
    """The crystals of one type of module, in the order of the detection bins."""

    def __init__(self, modules: dict[str, Any], energy_bins: dict[str, Any]) -> None:
        elements = modules["object"]["detectingElements"]
        corners = np.array([numbers(corner["c"]) for corner in elements["object"]["shape"]["corners"]])
        inner, outer = (np.array(list(map(matrix_of, each["transforms"]))) for each in (elements, modules))
        if len(inner) * len(outer) > _MOST_CRYSTALS:
            raise ValueError(f"it has {len(inner) * len(outer):,} crystals")
        self.centres = transformed(outer[:, None], transformed(inner, corners.mean(axis=0))).reshape(-1, 3)
        self._turns, self._edges = (outer[:, None, :, :3], inner[:, :, :3]), _box_edges(corners)
        self.material_id = elements["object"].get("materialId")
        self.energy_edges = numbers(energy_bins["edges"])
        self.energies = _centres(self.energy_edges)

    def columns(self, alignment: np.ndarray) -> dict[str, np.ndarray]:
        """Of a crystal table."""
        (outer, inner), size = self._turns, np.linalg.norm(self._edges, axis=1)
        axes = ((alignment[:, :3] @ outer) @ (inner @ (self._edges.T / size))).reshape(-1, 3, 3).transpose(0, 2, 1)
        return box_columns(transformed(alignment, self.centres), axes, np.broadcast_to(size, self.centres.shape))


def _material(stated: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The scanner's values for one of the header's materials, and a note if it is unknown."""
    name, density = str(stated.get("name", "")), float(stated.get("density") or 0)
    values: dict[str, Any] = {"crystal_density_g_cm3": round(density, 4)} if 0.1 <= density <= 25 else {}
    words = re.split(r"[^a-z0-9]+", name.lower())
    if known := next((known for known in MATERIALS if known.lower() in words), None):
        return values | {"crystal_material": known}, ""
    atoms, shares = stated.get("atoms") or [], numbers(stated.get("massFractions", ()))
    # The binary decoder gives a list of such records as columns.
    z, mass = (
        numbers(atoms[key] if isinstance(atoms, dict) else [atom[key] for atom in atoms]).astype(int).ravel()
        for key in ("atomicNumber", "massNumber")
    )
    if values and 0 < len(z) == len(shares) and min(*z, *mass) > 0 and z.max() <= len(ELEMENTS):
        parts = (f"{ELEMENTS[each - 1]}{count:.3f}" for each, count in zip(z, 100 * shares / mass, strict=True))
        return values | {"crystal_material": "".join(part for part in parts if not part.endswith("0.000"))}, ""
    return values, f"its crystals' material, {name[:40]!r}, is unknown and lists no atoms, so LSO was taken"


class Header:
    def __init__(self, header: dict[str, Any], where: str) -> None:
        self._where, self._info = where, header["scanner"]
        modules = self._info["scannerGeometry"]["replicatedModules"]
        self.types = list(map(ModuleType, modules, self._info["eventEnergyBinEdges"]))
        alignment = self._info.get("gantryAlignment")
        self.alignment = None if alignment is None else matrix_of(alignment)
        self.has_trigger = self._info.get("singleEventPolicy") == "rejectIfNotInCoincidence"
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

    def _resolutions(self, pairs: Collection[tuple[int, int]]) -> dict[str, float]:
        """The worst of the types in use; none if the header lacks one."""
        timing = [self._tof_fwhm_mm(*pair) for pair in pairs]
        energy = [float(value) for k, value in enumerate(self._info["energyResolutionAt511"]) if k in _used(pairs)]
        if not (min(timing, default=0) > 0 and min(energy, default=0) > 0):
            return {}
        crt_ps, eta = max(timing) * PS_PER_MM * 2.35 / FWHM_PER_SIGMA, max(energy) * math.sqrt(511) / FWHM_PER_SIGMA
        return _within_range({"crt_ps": crt_ps, "energy_eta": eta})

    def _threshold(self, used: list[int]) -> dict[str, float]:
        """No energy below the lowest bin is recorded."""
        lowest_kev = min(float(self.types[kind].energy_edges[0]) for kind in used)
        return _within_range({"threshold_kev": lowest_kev}) if lowest_kev > 0 else {}

    def _efficiencies(self, kind: int) -> np.ndarray:
        """Each crystal's, in the energy bin of 511 keV."""
        stated = (self._info.get("detectionEfficiencies") or {}).get("detectionBinEfficiencies") or []
        values, own = numbers(stated[kind]) if kind < len(stated) else np.empty(0), self.types[kind]
        if not values.size:
            return np.ones(len(own.centres))
        return values.reshape(len(own.centres), len(own.energies))[:, np.abs(own.energies - 511).argmin()]

    def described(self, pairs: Collection[tuple[int, int]]) -> tuple[dict[str, np.ndarray], list[str], dict[str, Any]]:
        """The crystal table of the module types in use, notes, and the scanner's other values.

        A crystal's id is its detection bin over the number of energy bins, after the crystals of earlier types.
        """
        with known_model(self._where):
            used, first = _used(pairs), np.cumsum([0] + [len(kind.centres) for kind in self.types])
            parts = [
                self.types[kind].columns(np.eye(3, 4) if self.alignment is None else self.alignment)
                | {"crystal": np.arange(first[kind], first[kind + 1]), "efficiency": self._efficiencies(kind)}
                for kind in used
            ]
            columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            if (columns["efficiency"] == 1).all():
                del columns["efficiency"]
            materials = {each["id"]: each for each in self._info.get("bulkMaterials") or ()}
            stated = [materials[each] for kind in used if (each := self.types[kind].material_id) in materials]
            values, note = _material(stated[0]) if stated else ({}, "its header names no material, so LSO was taken")
            if any(each["id"] != stated[0]["id"] for each in stated):
                note = "its module types differ in material, and that of the first was taken for all"
            return columns, [note] * bool(note), values | self._resolutions(pairs) | self._threshold(used)

    def _own_scanner(self, pairs: Collection[tuple[int, int]], account: Account) -> Scanner:
        columns, notes, values = self.described(pairs)
        if "crt_ps" not in values:
            raise InputError(
                f"{self._where}: its header gives no TOF or no energy resolution; pass --scanner", "scanner"
            )
        try:
            return Scanner(crystals=crystals_from(columns, Given(), "its header's crystals", notes), **values)
        except InputError as error:  # the events can still be fitted
            account.find(
                "stand-in-scanner",
                f"{self._where}: a gapless ring stands in for its scanner, so images may be wrong: {error}",
            )
            return Scanner(**_within_range(_nearest_ring(columns)), **values)

    def scanner(
        self, given: Scanner | None, pairs: Collection[tuple[int, int]], binned_times: bool, account: Account
    ) -> Scanner:
        """The header's scanner or the given one, with the bins' widths added to its resolutions.

        `pairs` are the module types between which events were seen. No other type counts.
        """
        used = _used(pairs)
        scanner = given or self._own_scanner(pairs, account)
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
                account.find(
                    "coarse-bins",
                    f"{self._where}: the {what} bins ({bins}) are too coarse to help, and are weighted down",
                )
        widened = {
            "crt_ps": math.hypot(scanner.crt_ps, 2.35 * tof / math.sqrt(12)),
            "energy_eta": math.hypot(scanner.energy_eta, energy / math.sqrt(12 * _TYPICAL_KEV)),
        }
        threshold = max(self._threshold(used).get("threshold_kev", 0), scanner.threshold_kev or 0) or None
        return dataclasses.replace(scanner, **_within_range(widened), threshold_kev=threshold)
