"""`simulate_scan`: a real scan's singles, for a file, a table or the next step."""

import numbers
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .. import backends
from ..backends.world import world_of
from ..formats.schema import hit_table, metadata, with_metadata
from ..formats.writers.atomic import check_output
from ..formats.writers.tables import write_tables, writer_for
from ..physics.body import Body
from ..physics.detector import threshold_for
from ..simulation.detection import Detection
from ..simulation.monte_carlo import checked_sources
from ..simulation.positrons import WATER_LIFETIME_PS
from ..simulation.scan import Acquisition
from ..simulation.sources import Source
from ..simulation.truth import activity_bq_per_ml, averaged, enclosing_grid
from ..values.account import Account
from ..values.checks import number_within, one_of, whole_number
from ..values.errors import InputError
from ..values.findings import warnings_in
from ..values.hits import Hits, join_hits
from ..values.image import Image
from ..values.isotopes import Isotope, as_isotope
from ..values.progress import progress_bar
from ..values.scanner import Scanner
from ..values.scanner_values import ScannerLike, as_scanner, assuming
from ..values.threads import core_count
from ..values.volume import Volume
from .batch import warn_of
from .maps import MapLike, as_body, as_volume

DEFAULT_FRACTION = 0.005
_BLOCK_ROWS = 400_000
_TEXT_BYTES_A_CELL = 8


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Its singles are made whenever they are needed, and are the same each time.

    `reconstruct_files`, `image_files` and `ratio_files` take it in place of a file.
    """

    _acquisition: Acquisition
    _body: Body
    _threads: int
    _crystal_ids: bool = False

    @property
    def scanner(self) -> Scanner:
        return self._acquisition.detection.scanner

    @property
    def metadata(self) -> dict[str, Any]:
        """What its file records."""
        scan = self._acquisition
        about: dict[str, Any] = {
            "duration_s": scan.seconds,
            "threshold_kev": scan.detection.threshold_kev,
            "seed": scan.seed,
        }
        about |= {"isotope": scan.detection.isotope.name} if scan.detection.isotope else {}
        return metadata(
            "singles", self.scanner, **about, activity_mbq=scan.activity_mbq, intrinsic_mbq=scan.intrinsic_mbq
        )

    def __repr__(self) -> str:
        scan = self._acquisition
        return f"<Scan: {scan.activity_mbq:g} MBq and {scan.intrinsic_mbq:g} MBq of Lu-176, for {scan.seconds:g} s>"

    def blocks(self) -> Iterator[tuple[Hits, float]]:
        """For the library's own use: hits in time order, each block with the share of the scan that is done."""
        held: list[Hits] = []
        for hits, share in self._acquisition.singles(self._threads):
            held.append(hits)
            if sum(map(len, held)) >= _BLOCK_ROWS or len(held) > 100:
                yield join_hits(held), share
                held = []
        if held:
            yield join_hits(held), 1.0

    def table_of(self, hits: Hits) -> Any:
        """For the library's own use: one of those blocks, in the columns of its file."""
        return hit_table(hits, self.scanner.geometry.ids_of(hits.labels["crystal"]) if self._crystal_ids else None)

    def to_arrow(self) -> Any:
        """All the singles as one Arrow table."""
        return with_metadata(pa.concat_tables(self.table_of(hits) for hits, _ in self.blocks()), self.metadata)

    def _check_room(self, path: Path) -> None:
        scan = self._acquisition
        slab, hits = scan.singles_of(next(scan.slabs()))
        table, singles = self.table_of(hits), len(hits) * scan.seconds * 1e12 / (slab.end_ps - slab.start_ps)
        is_text = path.name.lower().endswith((".csv", ".tsv"))
        row_bytes = _TEXT_BYTES_A_CELL * table.num_columns if is_text else table.nbytes / max(len(hits), 1)
        needed = singles * row_bytes * {".npz": 2, ".gz": 0.6, ".root": 0.5}.get(path.suffix.lower(), 1)
        if needed > (free := shutil.disk_usage(path.resolve().parent).free):
            raise InputError(
                f"{path}: this scan is too large for the disk: about {singles:.2g} singles need "
                f"{needed / 1e9:,.0f} GB, and {free / 1e9:,.1f} GB are free; make it shorter",
                "seconds",
            )

    def save(self, path: str | os.PathLike[str], progress: bool = False) -> int:
        """Write the singles in bounded memory, in the format that the ending gives. Returns their number."""
        writer_for(Path(path))
        check_output(Path(path))
        self._check_room(Path(path))
        count, decays = 0, self._acquisition.decays_per_second * self._acquisition.seconds

        def tables() -> Iterator[Any]:
            nonlocal count
            with progress_bar(progress, round(decays), " decays", "simulating") as bar:
                for hits, share in self.blocks():
                    count += len(hits)
                    yield self.table_of(hits)
                    bar.update(round(share * decays) - bar.n)

        write_tables(Path(path), tables(), lambda: self.metadata)
        return count

    def activity(self, voxel_mm: float = 2.0) -> Image:
        """The true activity, of two- and three-photon decays together."""
        scan = self._acquisition
        grid = enclosing_grid(scan.sources, self._body, voxel_mm)
        volume = activity_bq_per_ml(scan.sources, scan.activity_mbq, grid)
        return Image(volume.T, grid.affine, "truth", 0, Account(), unit="Bq/mL", isotope=self.metadata.get("isotope"))

    def mu_map(self, voxel_mm: float = 2.0) -> Image:
        """The body at 511 keV. It can be given as another call's `mu_map`."""
        grid = enclosing_grid(self._acquisition.sources, self._body, voxel_mm)
        return Image(averaged(self._body.per_cm, grid).T, grid.affine, "truth", 0, Account(), unit="1/cm")


def _for_each(sources: Sequence[Source], given: Any, name: str, most: float, hint: str = "") -> list[float]:
    values = np.array(given, object).ravel().tolist()
    values *= len(sources) if len(values) == 1 else 1
    if len(values) != len(sources):
        raise InputError(f"{name} has {len(values)} values for {len(sources)} sources", name)
    return [number_within(name, value, 0, most, hint) for value in values]


def _lifetimes(given: Any, sources: Sequence[Source], isotope: Isotope | None) -> list[float]:
    if given is not None and isotope is None:
        raise InputError("lifetime_ps counts from a nucleus's decay, so name the isotope too", "lifetime_ps")
    hint = " (in vacuum it is 142,000)"
    return _for_each(sources, WATER_LIFETIME_PS if given is None else given, "lifetime_ps", 150_000, hint)


def _fractions(given: Any, sources: Sequence[Source]) -> list[float] | Volume:
    name = "three_photon_fraction"
    if isinstance(given, numbers.Real | list | tuple | np.ndarray):
        return _for_each(sources, given, name, 1, " (a fraction: 0.005 for 0.5%)")
    volume = as_volume(given, "a map of fractions", name)
    volume.check(name)
    warn_of(warnings_in(volume.findings_as("the map of fractions")), depth=4)
    if not 0 <= volume.data.min() <= volume.data.max() <= 1:
        raise InputError(f"{volume.where}: fractions must be from 0 to 1, not up to {volume.data.max():g}", name)
    for source in sources:
        x, y, z = source.sample(np.random.default_rng(0), 2000)
        if (uncovered := np.mean(volume.at(x, y, z, outside=-1) < 0)) > 0.05:
            raise InputError(f"{volume.where}: {uncovered:.0%} of a source lies outside this map", name)
    return volume


def simulate_scan(
    source: Source | Sequence[Source] | None = None,
    scanner: ScannerLike = "quadra",
    *,
    activity_mbq: float,
    seconds: float,
    water_cylinder: Sequence[float] | None = None,
    mu_map: MapLike | None = None,
    ct: MapLike | None = None,
    map_axes: str | Sequence[str] | None = None,
    map_shift_mm: Sequence[float] | None = None,
    three_photon_fraction: float | Sequence[float] | MapLike = DEFAULT_FRACTION,
    isotope: str | None = None,
    lifetime_ps: float | Sequence[float] | None = None,
    intrinsic_mbq: float | None = None,
    threshold_kev: float | None = None,
    truth: bool = True,
    crystal_ids: bool = False,
    seed: int = 0,
    threads: int | None = None,
    backend: str = "auto",
    output: str | os.PathLike[str] | None = None,
) -> Scan:
    """A scan of the sources, which share `activity_mbq`. docs/scans.md describes the model and the options.

    The body is a `water_cylinder` of (radius, length), a `mu_map` or a `ct`, and else there is none.
    `map_axes` and `map_shift_mm` place that map, and nothing else.
    With an `isotope`, the activity is that of its nuclei at the start, and `lifetime_ps` is each source's.
    With `output`, the singles are written there at once. With `crystal_ids`, they have ids in place of positions.
    """
    scanner = assuming(as_scanner(scanner), ())  # whatever its values, they are this scan's
    sources, nuclide = checked_sources(source, scanner), as_isotope(isotope)
    body = as_body(scanner, mu_map, ct, water_cylinder, map_axes=map_axes, map_shift_mm=map_shift_mm)
    warn_of(warnings_in(body.findings))
    activity = number_within("activity_mbq", activity_mbq, 0, 1e6)
    intrinsic = number_within(
        "intrinsic_mbq", scanner.intrinsic_mbq if intrinsic_mbq is None else intrinsic_mbq, 0, 1e6
    )
    if not activity + intrinsic > 0:
        raise InputError("nothing decays: activity_mbq and intrinsic_mbq are both 0", "activity_mbq")
    threshold_kev = threshold_for(scanner, threshold_kev)
    backends.resolve(one_of("backend", backend, backends.NAMES))
    detection = Detection(scanner, world_of(scanner, body), threshold_kev, backend, isotope=nuclide)
    options = number_within("seconds", seconds, 1e-9, 1e6), whole_number("seed", seed, 0), truth
    fractions, lifetimes = _fractions(three_photon_fraction, sources), _lifetimes(lifetime_ps, sources, nuclide)
    acquisition = Acquisition(sources, fractions, detection, activity, intrinsic, *options, body, lifetimes)
    threads = core_count() if threads is None else whole_number("threads", threads, 1, 4096)
    scan = Scan(acquisition, body, threads, crystal_ids)
    if output is not None:
        scan.save(output)
    return scan
