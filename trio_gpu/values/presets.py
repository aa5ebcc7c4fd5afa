"""The scanners that have a name."""

from typing import Any

from .errors import InputError
from .scanner import Scanner

_VISION: dict[str, Any] = {"energy_fwhm_at_511": 0.10, "crystal_width_mm": 3.2, "crystal_height_mm": 3.2}
_VISION_BLOCKS = {"sides": 38, "blocks_along": 8, "crystal_gap_mm": (0.05, 0.09), "block_gap_mm": (0, 0.09)}
PRESETS = {
    "quadra": Scanner(),
    "quadra-10pct-fwhm": Scanner(energy_fwhm_at_511=0.10),
    "quadra-as-built": Scanner(**_VISION, layout=_VISION_BLOCKS | {"sections": 4, "section_gap_mm": 3.38}),
    "vision-as-built": Scanner(**_VISION, layout=_VISION_BLOCKS),
    "uexplorer-as-built": Scanner(
        crt_ps=505,
        energy_fwhm_at_511=0.12,
        radius_mm=393,
        crystal_material="LYSO",
        crystal_width_mm=2.76,
        crystal_height_mm=2.76,
        crystal_depth_mm=18.1,
        block_around=7,
        block_along=6,
        layout={"sides": 24, "blocks_around": 5, "blocks_along": 14, "sections": 8}
        | {"crystal_gap_mm": 0.09, "block_gap_mm": 0.17, "section_gap_mm": 2.62},
    ),
    "discovery-mi-as-built": Scanner(
        crt_ps=375,
        energy_fwhm_at_511=0.10,
        radius_mm=372,
        crystal_material="LYSO",
        crystal_width_mm=3.95,
        crystal_height_mm=5.3,
        crystal_depth_mm=25,
        block_around=16,
        block_along=9,
        layout={"sides": 34, "blocks_along": 5, "crystal_gap_mm": (0.08, 0.02), "block_gap_mm": (0, 2.8)},
    ),
    "safir-as-built": Scanner(
        crt_ps=194,
        energy_fwhm_at_511=0.13,
        radius_mm=64.05,
        crystal_material="LYSO",
        crystal_width_mm=2.12,
        crystal_height_mm=2.12,
        crystal_depth_mm=13,
        block_around=15,
        block_along=8,
        layout={"sides": 12, "blocks_along": 2, "crystal_gap_mm": 0.08, "block_gap_mm": (0, 0.58)},
    ),
}
# Of each preset that is built of blocks: the figures that no source confirms.
ESTIMATES = {
    "quadra-as-built": "the gaps between crystals, and the energy resolution",
    "vision-as-built": "the gaps between crystals, and the energy resolution",
    "uexplorer-as-built": "the 8 units of 84 rings, the timing, and the energy resolution",
    "discovery-mi-as-built": "the readout blocks, the energy resolution, and that it has 5 units",
    "safir-as-built": "the readout blocks, and the energy resolution",
}


def scanner_name(scanner: Scanner | None) -> str:
    """A preset's name, or the values."""
    named = [f"scanner {name}" for name, known in PRESETS.items() if known == scanner]
    return named[0] if named else str(scanner or "no scanner")


def preset(name: str) -> Scanner:
    if name.lower() not in PRESETS:
        raise InputError(f"no scanner preset is called {name!r}; there are: {', '.join(PRESETS)}", "scanner")
    return PRESETS[name.lower()]
