"""CASToR's scanners: a .geom that says how to build one, or a .lut of its crystals with a .hscan header.

CASToR's ids go round each ring from the side on +y, toward +x unless the direction is CCW; then ring after ring,
and layer after layer. Its coordinates are kept as they are.
"""

import math
import re
from pathlib import Path

import numpy as np

from ...values.geometry.base import Size
from ...values.geometry.crystals import SIZE
from ...values.geometry.layout import Line, line_of, sides_of
from ...values.scintillators import MATERIALS
from .source import Described, ScannerFile, six_floats

HEADER_OF = {".lut": ".hscan", ".glut": ".ghscan"}
_TIERS = ("crystal", "submodule", "module", "rsector")


def is_castor(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*(modality|number of (rsectors|elements))\s*:", text))


class _Keys:
    """Lines of `key: value`, with a value for each layer."""

    def __init__(self, file: ScannerFile) -> None:
        lines = (line.partition("#")[0].partition(":") for line in file.text(1 << 20).split("\n"))
        self.file, self.values = file, {" ".join(key.lower().split()): value.strip() for key, _, value in lines}
        if self.values.get("modality", "PET").upper() != "PET":
            raise file.refusal(f"it describes a {self.values['modality'][:20]} system, not a PET scanner")

    def numbers(self, *spellings: str, default: float | None = None) -> list[float]:
        key = next((key for key in spellings if self.values.get(key)), None)
        if key is None and default is None:
            raise self.file.refusal(f"it has no line '{spellings[0]}: ...'")
        try:
            found = [default or 0] if key is None else [float(cell) for cell in self.values[key].split(",")]
            if all(abs(value) < 1e8 for value in found):
                return found
        except ValueError:
            pass
        raise self.file.refusal(f"'{key}' must be a number for each layer, not {self.values[key or ''][:40]!r}")

    def of_layer(self, layer: int, *spellings: str, default: float | None = None) -> float:
        values = self.numbers(*spellings, default=default)
        if len(values) not in (1, self.layers):
            raise self.file.refusal(f"'{spellings[0]}' has {len(values)} values, but there are {self.layers} layers")
        return values[layer % len(values)]

    def count(self, layer: int, key: str, default: int | None = 1) -> int:
        if not ((value := self.of_layer(layer, key, default=default)) >= 1 and value == int(value)):
            raise self.file.refusal(f"'{key}' must be a positive whole number, not {value:g}")
        return int(value)

    @property
    def layers(self) -> int:
        return min(max(int(self.numbers("number of layers", default=1)[0]), 1), 100)

    def size(self, layer: int) -> Size:
        """Zero for a size that is not stated."""
        names = [["depth"], ["transaxial", "trans"], ["axial"]]
        return Size(*(self.of_layer(layer, *(f"crystals size {n}" for n in each), default=0) for each in names))

    def tiers(self, layer: int, direction: str) -> list[tuple[int, float]]:
        """Across a side, the rsector is the whole."""
        return [
            (
                self.count(layer, f"number of {tier}s {direction}"),
                self.of_layer(layer, f"{tier} gap {direction}", default=0),
            )
            for tier in (_TIERS if direction == "axial" else _TIERS[:-1])
        ]

    def material(self) -> dict[str, str]:
        stated = self.values.get("layers material", "").split(",")[0].strip().lower()
        return {"crystal_material": stated} if stated in map(str.lower, MATERIALS) else {}


def _layer(keys: _Keys, layer: int, before: int) -> dict[str, np.ndarray]:
    sides, size = keys.count(layer, "number of rsectors", None), keys.size(layer)
    if min(size) <= 0:
        raise keys.file.refusal("it needs 'crystals size depth', 'crystals size transaxial' and 'crystals size axial'")
    around, along = keys.tiers(layer, "transaxial"), keys.tiers(layer, "axial")
    keys.file.check_count(before + sides * math.prod(count for count, _ in around + along))
    # The block is the least tier that holds more than one crystal.
    tiers_in_block = next((k + 1 for k in range(3) if around[k][0] * along[k][0] > 1), 1)
    across, rings = line_of(size.width, around, tiers_in_block), line_of(size.height, along, tiers_in_block)

    turn = 1 if keys.values.get("rotation direction", "CW").upper() == "CCW" else -1
    step = keys.of_layer(layer, "rsectors angular span", default=360) / sides
    angles = 90 + turn * (keys.of_layer(layer, "rsectors first angle", default=0) + step * np.arange(sides))
    radius = keys.of_layer(layer, "scanner radius")
    columns = sides_of(angles, radius, Line(turn * across.place_mm, across.block), rings, size)
    if keys.numbers("rsectors nbzshift", default=0)[0] > 0:  # CASToR heeds the shifts only with their number
        side = columns["crystal"] // len(across.place_mm) % sides
        columns["z_mm"] += np.take(keys.numbers("rsectors zshift"), side, mode="wrap")
    columns["crystal"] += before
    return columns


def _from_geom(keys: _Keys) -> Described:
    layers: list[dict[str, np.ndarray]] = []
    for layer in range(keys.layers):
        layers.append(_layer(keys, layer, sum(len(each["crystal"]) for each in layers)))
    stacked = len({each["block"].max() for each in layers}) == 1  # then a block's layers are read out together
    for before, columns in zip(layers, layers[1:] if not stacked else (), strict=False):
        columns["block"] += before["block"].max() + 1
    columns = {name: np.concatenate([each[name] for each in layers]) for name in layers[0]}
    stated, count = int(keys.numbers("number of elements", default=0)[0]), len(columns["crystal"])
    if stated not in (0, count):
        raise keys.file.refusal(f"'number of elements' is {stated:,}, but its other numbers give {count:,}")
    note = "CASToR names no readout, so each of its smallest groups of crystals was taken as a block"
    return Described(columns, [note], keys.material())


def _from_lut(keys: _Keys, table: ScannerFile) -> Described:
    found = six_floats(table, int(keys.numbers("number of elements")[0]))
    count = len(found.columns["crystal"])
    spellings = "number of crystals in layer(s)", "number of crystals in layer"
    in_layer = [int(each) for each in keys.numbers(*spellings, default=count)]
    if sum(in_layer) != count or min(in_layer) < 0:
        raise keys.file.refusal(f"its layers have {sum(in_layer):,} crystals, but its table has {count:,}")
    sizes = np.array([keys.size(layer) for layer in range(len(in_layer))], np.float32)
    found.columns |= {name: np.repeat(size, in_layer) for name, size in zip(SIZE, sizes.T, strict=True) if size.all()}
    found.values = keys.material()
    return found


def from_text(file: ScannerFile) -> Described:
    keys = _Keys(file)
    if "number of rsectors" in keys.values:
        return _from_geom(keys)
    ending = ".glut" if file.ending == ".ghscan" else ".lut"
    return _from_lut(keys, file.companion(Path(file.name).stem + ending))


def from_table(file: ScannerFile) -> Described:
    header = file.beside(Path(file.name).stem + HEADER_OF[file.ending])
    return six_floats(file, None) if header is None else _from_lut(_Keys(header), file)
