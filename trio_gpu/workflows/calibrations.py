"""Singles in, and a calibrated scanner out."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..calibration.gathering import Gathered, sorted_out
from ..calibration.solving import Findings, calibrated, findings_of, uncalibrated
from ..calibration.summary import doubts, longer_scans, summary_lines
from ..chain.photons import PhotonChain
from ..fit.singles import misfits
from ..formats.scanners import files_read
from ..formats.writers.atomic import check_output
from ..inputs.opening import Opener
from ..inputs.reader import Reader
from ..plots.calibration import calibration_figure
from ..plots.canvas import with_warnings
from ..values.account import Account
from ..values.errors import InputError
from ..values.geometry.crystals import MOST_CRYSTALS
from ..values.progress import progress_bar
from ..values.scanner import Scanner
from ..values.scanner_values import ScannerLike, as_scanner
from ..values.threads import core_count, map_in_order
from .batch import warn_of
from .image_output import save_png
from .scanner_output import save_toml, table_beside


@dataclass(frozen=True)
class Calibration:
    """The new scanner. `found` gives each value with its error, in words, and `files` are those that were written."""

    scanner: Scanner
    found: tuple[str, ...]
    account: Account
    files: tuple[Path, ...] = ()

    def summary(self) -> str:
        """All but the warnings."""
        account = self.account
        lines = [f"singles:      {account.singles:,} in {account.duration_s:.4g} s", *self.found]
        lines += [f"not used: {rows:,} rows: {reason}" for reason, rows in (+account.left_out).most_common()]
        return "\n".join(lines + account.note_lines())


def _gathered(reader: Reader, progress: bool) -> Gathered:
    scanner, account = reader.scanner, reader.account
    if scanner.geometry.count > MOST_CRYSTALS:
        raise InputError(f"this scanner has over {MOST_CRYSTALS:,} crystals, which is too many to calibrate", "scanner")
    gathered = Gathered(scanner)
    with progress_bar(progress, reader.size or None, "B", "reading") as bar:
        reader.on_progress = lambda size: bar.update(int(size))
        for run in map(reader.opened, reader.runs(of_vertices=True)):
            where, photons = run.plan.where, PhotonChain(reader, run.plan) if run.plan.is_in_time else None
            if photons is None or not photons.grouping.are_as_recorded or reader.no_energies:
                raise InputError(
                    f"{where}: calibration needs all of a scanner's singles, with their energies as recorded; "
                    "not triples, vertices or a simulation's exact hits",
                    "body",
                )
            photons.watch.forget_head()
            singles = photons.push(reader.read(run), ends=True)
            for block in map_in_order(partial(sorted_out, scanner=scanner), singles, core_count()):
                if not gathered.singles and (wrong := misfits(block.hits, scanner, in_kev=False)):
                    raise InputError(f"{where}: {wrong.message}")
                gathered.add(block)
            photons.report()
            photons.watch.report_clock()
            account.duration_s += photons.watch.live_s
    reader.warn_of_idle_options()
    account.singles = gathered.singles
    account.leave_out("a position in none of the scanner's crystals", gathered.singles - gathered.by_crystal.sum())
    return gathered


def _save(new: Scanner, found: Findings, lines: list[str], output: Path, account: Account) -> list[Path]:
    errors = {
        "gain_error": found.scale.gains.error * found.scale.gains.value,
        "offset_error_ps": found.alignment.offsets.error,
        "efficiency_error": found.efficiencies.found.error,
    }
    comments = ["Found by trio calibrate:", *lines, *(f"warning: {text}" for text in account.warnings)]
    files = save_toml(new, output, comments, errors)
    save_png(with_warnings(calibration_figure(found, new), account.warnings), output.with_suffix(".png"))
    return [*files, output.with_suffix(".png")]


def calibrate_files(
    inputs: Any,
    output: str | os.PathLike[str] | None = None,
    scanner: ScannerLike | None = None,
    *,
    progress: bool = False,
    **read_options: Any,
) -> Calibration:
    """Calibrate a scanner from its singles: a blank scan, a phantom, or a study. docs/calibration.md has the method.

    Any calibration that `scanner` has is replaced. `output` names a TOML file, and its crystal table and a picture are
    written beside it. `read_options` are those of `EventReader`.
    """
    with files_read() as scanner_files:
        given = None if scanner is None else as_scanner(scanner)
    reader = Reader.of_inputs(inputs, given and uncalibrated(given), read_options)
    if reader.account.has("no-scanner"):
        raise InputError("the input records no scanner, so give one with --scanner", "scanner")
    stated = given or reader.scanner
    if given is None:
        reader = Reader(reader.inputs, Opener(uncalibrated(stated), reader.options))
    if reader.options.energy_window_kev or reader.options.smear:
        raise InputError("calibration takes the singles as they were recorded: no --smear or --energy-window-kev")
    path = None if output is None else Path(output)
    if path:
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path}: the calibrated scanner's name must end in .toml")
        for each in (path, table_beside(path), path.with_suffix(".png")):
            check_output(each, [*reader.paths, *scanner_files])

    reader.ignores_ids, account = True, reader.account
    gathered = _gathered(reader, progress)
    account.findings[:] = [each for each in account.findings if each.code != "no-resolutions"]  # it measures them
    found = findings_of(gathered)
    new = calibrated(stated, found)
    for text in longer_scans(found, gathered, account.duration_s):
        account.note(text)
    for text in doubts(found):
        account.find("calibration-in-doubt", text)
    lines = summary_lines(found, new)
    files = _save(new, found, lines, path, account) if path else []
    warn_of(account.warnings)
    return Calibration(new, tuple(lines), account, tuple(files))
