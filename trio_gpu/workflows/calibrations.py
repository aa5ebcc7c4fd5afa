"""Singles in, and a calibrated scanner out."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..calibration.gathering import Gathered, sorted_out
from ..calibration.solving import Findings, calibrated, findings_of, uncalibrated
from ..calibration.summary import doubts, longer_scans, summary_lines
from ..fit.singles import misfits
from ..formats.scanners import files_read
from ..formats.writers.atomic import check_output
from ..plots.calibration import calibration_figure
from ..plots.canvas import with_warnings
from ..values.account import Account
from ..values.errors import InputError, need
from ..values.geometry.crystals import MOST_CRYSTALS
from ..values.progress import progress_bar
from ..values.scanner import Scanner
from ..values.scanner_values import ScannerLike, as_scanner
from ..values.threads import core_count, map_in_order
from .batch import warn_of
from .image_output import save_png
from .reading import Reading
from .scanner_output import save_toml, table_beside
from .streams import SinglesStream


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
        return "\n".join(lines + [f"note: {text}" for text in account.notes if text not in account.warnings])


def _gathered(reading: Reading, progress: bool) -> Gathered:
    scanner, account = reading.scanner, reading.account
    if scanner.geometry.count > MOST_CRYSTALS:
        raise InputError(f"this scanner has over {MOST_CRYSTALS:,} crystals, which is too many to calibrate", "scanner")
    gathered = Gathered(scanner)
    with progress_bar(progress, sum(each.size for each in reading.inputs), "B", "reading") as bar:
        for stream in reading.streams(lambda size: bar.update(int(size))):
            if not isinstance(stream, SinglesStream) or not stream.grouping.are_as_recorded or reading.no_energies:
                raise InputError(
                    f"{stream.where}: calibration needs all of a scanner's singles, with their energies as recorded; "
                    "not triples, vertices or a simulation's exact hits",
                    "body",
                )
            for block in map_in_order(partial(sorted_out, scanner=scanner), stream.blocks, core_count()):
                if not gathered.singles and (wrong := misfits(block.hits, scanner, in_kev=False)):
                    raise InputError(f"{stream.where}: the singles do not fit the scanner: {'; '.join(wrong)}")
                gathered.add(block)
            stream.watch.report_clock()
            account.duration_s += stream.watch.live_s
    reading.warn_of_idle_options()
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
    need("scipy", "calibrate")
    with files_read() as scanner_files:
        given = None if scanner is None else as_scanner(scanner)
    reading = Reading.of_inputs(inputs, given and uncalibrated(given), read_options)
    if not reading.knows_scanner:
        raise InputError("the input records no scanner, so give one with --scanner", "scanner")
    stated = given or reading.scanner
    if given is None:
        reading = Reading.of_inputs(inputs, uncalibrated(stated), read_options)
    if reading.options.energy_window_kev or reading.options.smear:
        raise InputError("calibration takes the singles as they were recorded: no --smear or --energy-window-kev")
    path = None if output is None else Path(output)
    if path:
        need("matplotlib", "calibrate")
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path}: the calibrated scanner's name must end in .toml")
        for each in (path, table_beside(path), path.with_suffix(".png")):
            check_output(each, [*reading.paths, *scanner_files])

    reading.ignores_ids, account = True, reading.account
    gathered = _gathered(reading, progress)
    found = findings_of(gathered)
    new = calibrated(stated, found)
    for text in longer_scans(found, gathered, account.duration_s):
        account.note(text)
    for text in doubts(found):
        account.warn(text)
    lines = summary_lines(found, new)
    files = _save(new, found, lines, path, account) if path else []
    warn_of(account.warnings)
    return Calibration(new, tuple(lines), account, tuple(files))
