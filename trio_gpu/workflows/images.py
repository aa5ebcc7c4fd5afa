"""Files, tables, events or vertices in, and an image out."""

import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..acquisitions.snapshot import Snapshot
from ..fit.selection import completed
from ..fit.solver import Fit
from ..formats.pairs import pairs_path, read_pairs
from ..imaging.alignment import ALIGNING_PAIRS
from ..imaging.images import image_of
from ..imaging.model import ROUGH_EVENTS
from ..imaging.options import ImageOptions
from ..imaging.samples import Acquired
from ..inputs.reader import Reader
from ..inputs.runs import Dataset
from ..values.account import Account
from ..values.codes import OF_THE_SCANNER, Results
from ..values.errors import InputError
from ..values.findings import Finding, warnings_in
from ..values.hits import Stage
from ..values.image import Image
from ..values.isotopes import as_isotope
from ..values.pairs import ReducedScan
from ..values.presets import scanner_name
from ..values.scanner import Scanner
from ..values.scanner_values import DEFAULT_SCANNER, ScannerLike, as_scanner, assumptions, from_values
from ..values.selection import Selection, as_selection
from ..values.vertices import Vertices
from .batch import warn_of
from .maps import as_body
from .pipeline import NO_PAIRS, Pipeline

_NOT_PUBLIC = ("body", "most_voxels", "most_visits")
_OF_MAP = ("mu_map", "ct", "map_axes", "map_shift_mm")
_BY_PHOTON = Finding(
    "joined-by-photon",
    "these vertices are of Geant4 steps that were joined by photon, but the physical model is of a scanner that reads "
    "out blocks, so the activity comes out too high",
    "give the Hits themselves in place of their vertices",
)
_NO_MAP = Finding(
    "no-map",
    "these are a detector's events, and without the physical model their image would hold only a small and uneven "
    "share of the decays",
    "give --mu-map or --ct; or air as the mu-map, if there is no body; or --method histogram",
)
_ALIKE = 0.1  # the share by which two scanners' resolutions may differ, and move the fraction by under 3%
_CUT_NEEDS_TRIO = "the cut needs TRIO's chi2; apply it when reconstructing by another method"


def image_options(given: dict[str, Any], scanner: Scanner) -> ImageOptions:
    """From the keywords of a public call."""
    if private := [name for name in given if name in _NOT_PUBLIC]:
        raise TypeError(f"unexpected keyword argument {private[0]!r}")
    options = dict(given)
    of_map = {name: options.pop(name, None) for name in _OF_MAP}
    body = as_body(scanner, **of_map, align_map=options.get("align_map", False))
    return ImageOptions(**options, body=None if of_map["mu_map"] is None and of_map["ct"] is None else body)


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of the image, and those of the reader."""
    names = {field.name for field in dataclasses.fields(ImageOptions)} | set(_OF_MAP)
    return {k: v for k, v in options.items() if k in names}, {k: v for k, v in options.items() if k not in names}


def _for_stored(options: ImageOptions, acquired: Acquired, method: str, account: Account) -> ImageOptions:
    """Vertices have been through their selection, and only its cut on chi2 can still be applied."""
    asked = None if options.select is None else as_selection(options.select)
    if asked is not None and acquired.selection is None:
        cut = options.min_probability or completed(asked, acquired.scanner).min_probability
        options = dataclasses.replace(options, min_probability=cut)
        text = "select has no effect but its cut on chi2, since vertices have no hits"
        account.find("idle-option", text, "select when reconstructing")
    elif options.select is not None and acquired.selection and asked not in (Selection(), acquired.selection):
        account.find("idle-option", "select has no effect, since these vertices have been through their selection")
    if options.min_probability and method != "trio":
        raise InputError(_CUT_NEEDS_TRIO, "min_probability")
    if options.body is not None and method != "trio":
        raise InputError("the physical model needs TRIO's vertices", "method")
    acquired.min_probability = max(acquired.min_probability or 0, options.min_probability or 0) or None
    return options


def _compare_scanners(fitted_for: Scanner, imaged_for: Scanner, account: Account) -> None:
    ratios = fitted_for.crt_ps / imaged_for.crt_ps, fitted_for.energy_eta / imaged_for.energy_eta
    if fitted_for.geometry.envelope != imaged_for.geometry.envelope or any(abs(r - 1) > _ALIKE for r in ratios):
        text = f"the vertices were fitted for {scanner_name(fitted_for)}, but are imaged for {scanner_name(imaged_for)}"
        account.find("other-scanner", text, "reconstruct them again with that scanner")


def _check_stored(acquired: Acquired, options: ImageOptions, account: Account) -> None:
    """Enter what vertices lack that were fitted earlier."""
    if acquired.block_readout and options.body is None and options.method == "mlem":
        account.enter(_NO_MAP)
    if acquired.windowed and options.body is not None and acquired.reduced.accidentals is None:
        account.enter(NO_PAIRS)


class ImageInput:
    """A reading's vertices, and what is known of how they came about."""

    def __init__(self, reader: Reader, options: ImageOptions, needs_pairs: bool, results: Results) -> None:
        self.reader, self.options, self.account, recorded = reader, options, Account(), reader.metadata
        self.read_at = 0.0  # by time.perf_counter, when the last vertex had gone by
        self._needs_pairs = needs_pairs
        # A corrected image of triples takes some pairs too, for the two-photon decays that pass the selection.
        reduced = ReducedScan(ALIGNING_PAIRS if options.align_map else ROUGH_EVENTS * (options.body is not None))
        if needs_pairs:
            reduced.keep_pairs(options.most_pairs)
        self.acquired = Acquired(reader.scanner, reader.threshold_kev, reduced=reduced, isotope=reader.isotope)
        self.acquired.duration_s = reader.duration_s
        reader.guard(results)
        self.account.guard(results, reader.options.accept)
        if options.body is not None:  # what is wrong with the map's own file refuses it before the events are read
            self.account.on_trial().enter(*(each for each in options.body.findings if each.code == "map-header"))
        first = reader.first
        is_detectors = first.raw and (first.kind is None or first.kind.stage == Stage.SINGLES or reader.options.smear)
        if is_detectors and options.body is None and options.method == "mlem":
            reader.account.enter(_NO_MAP)
        reader.as_measured = options.body is not None
        if reader.holds_vertices:
            self.acquired.block_readout = bool(recorded.get("block_readout"))
            if recorded.get("joined_by_photon") and options.body is not None:
                reader.account.enter(_BY_PHOTON)
            limits = recorded.get("selection")
            self.acquired.selection = completed(as_selection(limits) or Selection(), reader.scanner) if limits else None
            self.acquired.min_probability, self.acquired.windowed = (
                recorded.get("min_probability"),
                bool(recorded.get("windowed")),
            )
            self.options = _for_stored(options, self.acquired, recorded.get("method", "trio"), reader.account)

    def _pairs_of(self, dataset: Dataset) -> bool:
        """Takes in an acquisition's pairs, or the .pairs file beside a vertex table, if it has one."""
        if isinstance(dataset.input.content, Snapshot):
            return dataset.input.content.add_to(self.acquired.reduced)
        named, given = dataset.origin.metadata.get("pairs_file"), dataset.input
        if not named or given.content is not None:
            return False
        path = given.path.with_name(Path(str(named.get("name"))).name or "absent")
        for each in (path, pairs_path(given.path)):  # the two may have been renamed together
            if each.is_file() and read_pairs(each, str(named.get("token")), self.acquired.reduced):
                return True
        text = f"{given.path}: its {path.name} is missing, or was written with another table"
        if self.acquired.windowed and self.options.body is not None:
            self.reader.account.enter(dataclasses.replace(NO_PAIRS, text=text))
        self.reader.account.find("pairs-missing", text)
        return False

    def _stored(self) -> Iterator[Vertices]:
        reader, needs_pairs = self.reader, self.options.body is not None or self.acquired.reduced.most_pairs > 0
        with_pairs = []
        for (dataset,) in reader.runs(of_vertices=True):
            where, recorded = dataset.origin.where, dataset.origin.metadata
            same = all(recorded.get(name) == reader.metadata.get(name) for name in ("selection", "min_probability"))
            if self.options.body is not None and not same:
                raise InputError(f"{where}: its selection differs from that of {reader.paths[0]}", "select")
            with_pairs.append(needs_pairs and self._pairs_of(dataset))
            if any(with_pairs) and not all(with_pairs):
                raise InputError(f"{where}: only some of the inputs have their .pairs file; all need one, or none")
            _check_stored(self.acquired, self.options, reader.account)
            if recorded.get("scanner") and reader.is_given_scanner:
                _compare_scanners(from_values(recorded["scanner"]), reader.scanner, reader.account)
            for vertices in reader.blocks(dataset, {}):
                reader.account.triples += len(vertices)
                yield dataclasses.replace(vertices, selection=self.acquired.selection)
        reader.warn_of_idle_options()

    def _fitted(self) -> Iterator[Vertices]:
        reader, options, acquired = self.reader, self.options, self.acquired
        fit = Fit(
            reader.scanner, backend=options.backend, threads=options.threads, min_probability=options.min_probability
        )
        pipeline = Pipeline(reader, fit, options.select, acquired.reduced, needs_pairs=self._needs_pairs)
        pipeline.needs_triples = options.photons == 3
        yield from (found for _, found in pipeline.chunks(options.progress))
        if not (self._needs_pairs and acquired.reduced.pairs):
            reader.require_triples()
        acquired.block_readout, acquired.threshold_kev = pipeline.block_readout, reader.threshold_kev
        acquired.isotope = reader.isotope
        acquired.selection, acquired.windowed = pipeline.selection, reader.account.singles > 0
        acquired.min_probability = pipeline.selection.min_probability if pipeline.selection else options.min_probability

    def chunks(self) -> Iterator[Vertices]:
        yield from self._stored() if self.reader.holds_vertices else self._fitted()
        self.read_at = time.perf_counter()
        # Imaging has counted the vertices again, after its cut.
        whole = self.reader.account
        whole.statuses, whole.chi2_counts = type(whole.statuses)(), Account().chi2_counts
        whole.add(self.account)
        vars(self.account).update(vars(whole))

    def image(self) -> Image:
        return image_of(self.chunks(), self.acquired, self.options, self.account)


def _image_of_inputs(inputs: Any, scanner: ScannerLike | None, options: dict[str, Any]) -> Image:
    mine, for_reading = split_options(options)
    reader = Reader.of_inputs(inputs, scanner, for_reading)
    chosen = image_options(mine, reader.scanner)
    return ImageInput(reader, chosen, chosen.photons == 2, chosen.results()).image()


def image_files(inputs: Any, scanner: ScannerLike | None = None, **options: Any) -> Image:
    """An image of files of events, singles or vertices. Takes the options of `make_image` and of `EventReader`."""
    image = _image_of_inputs(inputs, scanner, options)
    warn_of(image.account.warnings)
    return image


def _image_of_vertices(vertices: Vertices, scanner: ScannerLike | None, given: dict[str, Any]) -> Image:
    account = Account(rows_read=len(vertices), triples=len(vertices))
    chosen = (vertices.scanner or DEFAULT_SCANNER) if scanner is None else as_scanner(scanner)
    acquired = Acquired(chosen, vertices.threshold_kev, vertices.selection, vertices.min_probability)
    acquired.block_readout = vertices.block_readout
    acquired.isotope = as_isotope(given.get("isotope") or vertices.isotope)
    options = image_options({name: value for name, value in given.items() if name not in ("isotope", "accept")}, chosen)
    account.guard(options.results(), given.get("accept", ()))
    account.enter(*assumptions(chosen))
    _compare_scanners(vertices.scanner or chosen, chosen, account)
    for finding in vertices.findings:
        if finding.code not in OF_THE_SCANNER:
            account.enter(dataclasses.replace(finding, accepted=False, inherited=True))
    _check_stored(acquired, options, account)
    method = vertices.method if options.body is not None else "trio"  # the cut is the caller's own affair here
    return image_of([vertices], acquired, _for_stored(options, acquired, method, account), account)


def make_image(vertices: Any, scanner: ScannerLike | None = None, **options: Any) -> Image:
    """An image of `Vertices`, of `Events`, or of a table. The scanner is their own, unless one is given.

    Options: method ("mlem" or "histogram"), voxel_mm, fov_mm, centre_mm, iterations, subsets, smooth_fwhm_mm,
    threshold_kev, min_probability, select, isotope, mu_map, ct, map_axes, map_shift_mm, align_map, photons,
    most_pairs, prior_strength, bq_per_ml, seconds, half_life_s, accept, backend, threads, progress, and
    callback(iteration, image). docs/imaging.md gives their defaults.
    """
    if isinstance(vertices, Vertices):
        image = _image_of_vertices(vertices, scanner, options)
        warn_of(warnings_in(finding for finding in image.account.findings if not finding.inherited))
    else:
        image = _image_of_inputs(vertices, scanner, options)
        warn_of(image.account.warnings)
    return image
