"""PETSIRD list-mode files: triples, or singles for the time-window sorter."""

import dataclasses
import io
import itertools
import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ...values.account import Account
from ...values.errors import InputError, need
from ...values.events import Events
from ...values.scanner import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, RANGES, Scanner
from ..containers.table import BATCH_ROWS
from ..options import ReadOptions
from .rows import HITS

_PS_PER_MM = 2 / LIGHT_MM_PER_PS  # TOF bins measure half a path difference
_PS_PER_MS = 10**9
_TYPICAL_KEV = 340.0


def _apply(matrices: np.ndarray, points: np.ndarray) -> np.ndarray:
    return (matrices[..., :3] @ points[..., None])[..., 0] + matrices[..., 3]


def _centres(bins: Any) -> np.ndarray:
    edges = np.asarray(bins.edges, float)
    return (edges[1:] + edges[:-1]) / 2


def _width(all_bins: list[Any]) -> float:
    """The widest typical bin; infinite where there is only one."""
    return max((np.median(np.diff(b.edges)) if len(b.edges) > 2 else math.inf for b in all_bins), default=math.inf)


def _within_range(values: dict[str, Any]) -> dict[str, Any]:
    return {name: min(max(value, RANGES[name][0]), RANGES[name][1]) for name, value in values.items()}


class _ModuleType:
    """The crystals of one type of module, in the order of the detection bins."""

    def __init__(self, modules: Any, energy_bins: Any) -> None:
        elements = modules.object.detecting_elements
        corners = np.array([corner.c for corner in elements.object.shape.corners], float)
        inner, outer = (np.array([t.matrix for t in each.transforms], float) for each in (elements, modules))
        self.centres = _apply(outer[:, None], _apply(inner, corners.mean(axis=0))).reshape(-1, 3)
        self.edges = (outer[0, :, :3] @ inner[0, :, :3] * np.ptp(corners, axis=0)).T  # of the first crystal
        self.energies = _centres(energy_bins)


class PetsirdFile:
    def __init__(self, file: IO[bytes], where: str, options: ReadOptions, account: Account) -> None:
        petsird = need("petsird", "petsird")
        self._file, self._where, self._options, self._account = file, where, options, account
        self._size = file.seek(0, io.SEEK_END)
        file.seek(0)
        binary = file.read(5) == b"yardl"
        file.seek(0)
        try:
            self._reader = (
                petsird.BinaryPETSIRDReader(file) if binary else petsird.NDJsonPETSIRDReader(io.TextIOWrapper(file))
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"{where}: not PETSIRD 0.12, the only version that can be read ({str(error)[:80]})"
            ) from error
        self._info = info = self._reader.read_header().scanner
        self._types = list(map(_ModuleType, info.scanner_geometry.replicated_modules, info.event_energy_bin_edges))
        self._places = [self._aligned(kind.centres) for kind in self._types]
        blocks = self._event_blocks(petsird.TimeBlock)
        first = list(itertools.islice(blocks, 1))
        self._blocks = itertools.chain(first, blocks)
        declared = info.triple_event_policy != petsird.TripleEventPolicy.NONE or any(b.triple_events for b in first)
        self.has_triples = declared and (options.tree or "").lower() != "singles"

    def _aligned(self, points: np.ndarray) -> np.ndarray:
        alignment = self._info.gantry_alignment
        return points if alignment is None else _apply(alignment.matrix, points)

    def _event_blocks(self, kinds: Any) -> Iterator[Any]:
        for block in self._reader.read_time_blocks():
            if isinstance(block, kinds.EventTimeBlock):
                yield block.value
            elif isinstance(block, kinds.GantryMovementTimeBlock):
                moves = zip(block.value.transforms, self._types, strict=True)
                self._places = [self._aligned(_apply(move.matrix, kind.centres)) for move, kind in moves]
            elif isinstance(block, kinds.BedMovementTimeBlock):
                self._account.note(f"{self._where}: the bed moves, and vertices are not corrected for that")

    def _header_scanner(self) -> Scanner:
        timing, energy = [v for row in self._info.tof_resolution for v in row], self._info.energy_resolution_at_511
        if not (min(timing, default=0) > 0 and min(energy, default=0) > 0):
            raise InputError(
                f"{self._where}: its header gives no TOF or no energy resolution; pass --scanner", "scanner"
            )
        centres, first = np.concatenate([kind.centres for kind in self._types]), self._types[0]
        outward = np.append(first.centres[0, :2], 0)
        depth, axial, arc = (
            max(float(np.linalg.norm(first.edges[np.abs(first.edges @ axis).argmax()])), 0.01)
            for axis in (outward, np.array([0, 0, 1]), np.cross(outward, [0, 0, 1]))
        )
        radius, length = np.median(np.hypot(*centres.T[:2])), 2 * np.abs(centres[:, 2]).max() + axial
        values = {
            "crt_ps": max(timing) * _PS_PER_MM * 2.35 / FWHM_PER_SIGMA,
            "energy_eta": max(energy) * math.sqrt(511) / FWHM_PER_SIGMA,
            "radius_mm": radius - depth / 2,
            "crystal_depth_mm": depth,
            "length_mm": length,
            "rings": round(length / axial),
            "crystals_per_ring": round(2 * math.pi * radius / arc),
        }
        return Scanner(**_within_range(values))

    def scanner(self, given: Scanner | None) -> Scanner:
        """The header's scanner or the given one, with the bins' widths added to its resolutions."""
        scanner = given or self._header_scanner()
        tof = _width([bins for row in self._info.tof_bin_edges for bins in row]) * _PS_PER_MM if self.has_triples else 0
        energy = _width(self._info.event_energy_bin_edges)
        if math.isinf(tof) and math.isinf(energy):
            raise InputError(
                f"{self._where}: with one TOF bin and one energy window, a triple says nothing of its vertex"
            )
        for what, width, most in (("TOF", tof, 2 * scanner.crt_ps), ("energy", energy, 5 * scanner.energy_eta * 18.4)):
            if width > most:
                bins = (
                    "there is only one" if math.isinf(width) else f"{width:.0f} {'ps' if what == 'TOF' else 'keV'} wide"
                )
                self._account.note(
                    f"{self._where}: the {what} bins ({bins}) are too coarse to help, and are weighted down"
                )
        widened = {
            "crt_ps": math.hypot(scanner.crt_ps, 2.35 * tof / math.sqrt(12)),
            "energy_eta": math.hypot(scanner.energy_eta, energy / math.sqrt(12 * _TYPICAL_KEV)),
        }
        return dataclasses.replace(scanner, **_within_range(widened))

    def _decode(self, kind: int, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions and energies; NaN for a bin that the header does not have."""
        crystal, level = np.divmod(bins, len(self._types[kind].energies))
        known = crystal < len(self._places[kind])
        return self._places[kind][crystal * known], np.where(known, self._types[kind].energies[level], np.nan)

    def _count_unused(self, block: Any) -> None:
        unused = {
            "two-photon coincidences": [block.prompt_events, block.delayed_events],
            "quadruples": block.quadruple_events,
            "singles (--tree singles sorts these)" if self.has_triples else "triples": block.single_events
            if self.has_triples
            else block.triple_events,
        }

        def count(nested: list[Any]) -> int:
            return sum(map(count, nested)) if nested and isinstance(nested[0], list) else len(nested)

        for reason, nested in unused.items():
            self._account.rows_read += count(nested)
            self._account.leave_out(reason, count(nested))

    def _block_triples(self, block: Any) -> Iterator[Events]:
        sign = 1 if self._options.flip_tof else -1
        for a, by_second in enumerate(block.triple_events):
            for b, by_third in enumerate(by_second):
                for c, triples in enumerate(by_third):
                    if not triples:
                        continue
                    bins = np.array([triple.detection_bins for triple in triples], np.int64)
                    tof = np.array([triple.tof_indices for triple in triples], np.int64)
                    hits = [self._decode(kind, bins[:, k]) for k, kind in enumerate((a, b, c))]
                    positions, energies = (np.stack(each, axis=1) for each in zip(*hits, strict=True))
                    times = np.full(bins.shape, int(block.time_interval.start) * _PS_PER_MS)
                    for k, kind in enumerate((b, c)):
                        centres = _centres(self._info.tof_bin_edges[a][kind])
                        times[:, k + 1] += np.rint(sign * _PS_PER_MM * centres.take(tof[:, k], mode="clip")).astype(int)
                        energies[tof[:, k] >= len(centres)] = np.nan
                    yield Events(positions, times, energies)

    def _block_singles(self, block: Any) -> Iterator[np.ndarray]:
        for kind, singles in enumerate(block.single_events):
            hits = np.zeros(len(singles), HITS)
            hits["at"], hits["energy"] = self._decode(kind, np.array([s.detection_bin for s in singles], np.int64))
            hits["whole_ps"] = [single.time_offset_in_time_block for single in singles]
            hits["whole_ps"] += int(block.time_interval.start) * _PS_PER_MS
            yield hits

    def read(self) -> Iterator[tuple[list[Any], float]]:
        """Lists of `Events`, or of hits, each with the share of the file read so far."""
        held, rows = [], 0
        for block in self._blocks:
            self._count_unused(block)
            for piece in self._block_triples(block) if self.has_triples else self._block_singles(block):
                held.append(piece)
                rows += len(piece) + 10
                self._account.rows_read += len(piece)
            if rows >= BATCH_ROWS:
                yield held, self._file.tell() / self._size
                held, rows = [], 0
        if held:
            yield held, 1.0
