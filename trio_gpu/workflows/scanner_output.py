"""A scanner in words, as a picture, as a crystal table, or as a TOML file."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from ..formats.scanners.toml import toml_text
from ..formats.writers.atomic import check_output, whole_file
from ..formats.writers.tables import WRITERS, write_tables
from ..physics.detector import DEFAULT_THRESHOLD_KEV
from ..plots.scanner import scanner_figure
from ..values.errors import InputError
from ..values.geometry.crystals import MOST_CRYSTALS, Crystals
from ..values.presets import ESTIMATES, PRESETS
from ..values.scanner import FWHM_PER_SIGMA, Scanner
from .image_output import save_png


def _span(values: np.ndarray) -> str:
    low, high = (f"{value:,}" if values.dtype.kind == "i" else f"{value:.4g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _table_lines(scanner: Scanner, crystals: Crystals) -> dict[str, str]:
    columns, blocks = crystals.columns, np.bincount(crystals.block_numbers)
    width, height, depth = (_span(columns[f"{name}_mm"]) for name in ("width", "height", "depth"))
    lines = {
        "crystals": f"{crystals.count:,}, with the ids {crystals.ids.min()} to {crystals.ids.max()}",
        "their size": f"{width} mm wide, {height} mm high and {depth} mm deep",
        "blocks": f"{len(blocks):,} of {_span(blocks)} crystals, typically {scanner.block_around} around and "
        f"{scanner.block_along} along",
        "flat faces": f"{len(crystals.arrays.slots):,}",
    }
    if crystals.gain is not None:
        lines["gains"] = _span(crystals.gain)
    if crystals.offset_ps is not None:
        lines["time offsets"] = f"{_span(crystals.offset_ps)} ps"
    if (efficiency := crystals.efficiency) is not None:
        relative = "; they are taken as relative, and the best as 1" * bool(efficiency.max() > 1)
        lines["efficiencies"] = f"{_span(efficiency)}, with {(efficiency == 0).sum():,} crystals dead{relative}"
    return lines


def _ring_lines(scanner: Scanner) -> dict[str, str]:
    depth, width, height = scanner.geometry.crystal_mm
    return {
        "crystals": f"{scanner.geometry.count:,}, in a gapless cylinder of {scanner.rings} rings of "
        f"{scanner.crystals_per_ring}, with a packing fraction of {scanner.packing_fraction:g}",
        "their size": f"{width:.4g} mm wide, {height:.4g} mm high and {depth:.4g} mm deep",
        "blocks": f"of {scanner.block_around} crystals around and {scanner.block_along} along",
    }


def scanner_notes(scanner: Scanner) -> list[str]:
    """What was inferred or estimated."""
    estimated = [f"these are estimates: {text}" for name, text in ESTIMATES.items() if PRESETS[name] == scanner]
    return estimated + list(scanner.crystals.notes if scanner.crystals else ())


def description(scanner: Scanner) -> list[str]:
    crystals, (x, y, z) = scanner.geometry, scanner.geometry.envelope.centre_mm
    lines = _table_lines(scanner, crystals) if isinstance(crystals, Crystals) else _ring_lines(scanner)
    ends = f"from {z - scanner.length_mm / 2:.5g} to {z + scanner.length_mm / 2:.5g} mm"
    lines["bore"] = f"{scanner.radius_mm:.5g} mm to the crystals' fronts, around x = {x:.4g}, y = {y:.4g}; z {ends}"
    lines["material"] = (
        f"{scanner.crystal_material}, {scanner.crystal_density_g_cm3:g} g/cm3, with {scanner.intrinsic_mbq:.3g} MBq "
        "of Lu-176"
    )
    growth = (
        f"at 511 keV, growing as (511 keV / E)^{scanner.timing_power:g}" if scanner.timing_power else "at any energy"
    )
    lines["timing"] = f"a CRT of {scanner.crt_ps:.4g} ps {growth}"
    lines["energy"] = f"{scanner.energy_eta * FWHM_PER_SIGMA / math.sqrt(511):.1%} FWHM at 511 keV"
    if scanner.energy_curve_kev:
        lines["energy curve"] = ", ".join(f"{true:g} keV as {seen:g}" for true, seen in scanner.energy_curve_kev)
    if scanner.time_walk_ps:
        lines["time walk"] = ", ".join(f"{late:g} ps at {true:g} keV" for true, late in scanner.time_walk_ps)
    unknown = f"not given; {DEFAULT_THRESHOLD_KEV:g} keV is taken unless the data record one"
    lines["threshold"] = unknown if scanner.threshold_kev is None else f"{scanner.threshold_kev:g} keV"
    lines["dead time"] = f"{scanner.dead_time_ns:g} ns for each block" if scanner.dead_time_ns else "none"
    return [f"{name + ':':14}{text}" for name, text in lines.items()] + [f"note: {n}" for n in scanner_notes(scanner)]


def table_beside(toml: Path) -> Path:
    return toml.with_suffix(".crystals.parquet")


def save_toml(
    scanner: Scanner, path: Path, comments: Sequence[str] = (), more_columns: dict[str, np.ndarray] | None = None
) -> list[Path]:
    """Its crystal table is written first, so that the TOML file never stands without it."""
    table = table_beside(path)
    if scanner.crystals:
        more = {name: column.astype(np.float32) for name, column in (more_columns or {}).items()}
        write_tables(table, [pa.table(scanner.geometry.as_table() | more)], dict)
    with whole_file(path) as file:
        file.write(toml_text(scanner, table.name, comments).encode())
    return [path, table] if scanner.crystals else [path]


def save_scanner(scanner: Scanner, path: Path, inputs: Sequence[Path] = ()) -> list[Path]:
    """In the form that the ending gives. Returns the files written: a TOML file's crystal table stands beside it."""
    ending = path.name.lower()
    if not ending.endswith((".png", ".toml", *(f".{each}" for each in WRITERS))):
        raise InputError(f"{path}: the output's name must end in .png, .toml, or a table's .{', .'.join(WRITERS)}")
    if scanner.geometry.count > MOST_CRYSTALS and not ending.endswith(".toml"):
        raise InputError(f"this scanner has over {MOST_CRYSTALS:,} crystals, which is too many to draw or to list")
    paths = [path, table_beside(path)] if ending.endswith(".toml") and scanner.crystals else [path]
    for each in paths:
        check_output(each, inputs)
    if ending.endswith(".png"):
        save_png(scanner_figure(scanner), path)
    elif ending.endswith(".toml"):
        save_toml(scanner, path)
    else:
        write_tables(path, [pa.table(scanner.geometry.as_table())], dict)
    return paths
