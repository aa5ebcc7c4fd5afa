"""What the top of a text table says: its header, its delimiter and how it writes numbers."""

import csv
import re
from dataclasses import dataclass

from ...values.encoding import decode
from ...values.errors import InputError
from ..options import ReadOptions
from ..producers.layout import ALL_UNITS, fold, recognised, split_name

COMMENT_MARKS = ("#", "%", "//")
_DELIMITERS = (",", ";", "\t", "|", " ")
_TOP_LINES = 500
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "null", "none", "nan", "-nan", "<na>", "-"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ",."}

# GATE 9's ASCII output has no header. The volume ids between the two parts vary in number.
_GATE_HITS = (
    "runID eventID primaryID sourceID",
    "time edep stepLength posX posY posZ PDGEncoding trackID parentID photonID compton rayleigh process vol1 vol2",
)
_GATE_SINGLES = (
    "runID eventID sourceID sourcePosX sourcePosY sourcePosZ",
    "time energy globalPosX globalPosY globalPosZ compton1 compton2 rayleigh1 rayleigh2 volume1 volume2",
)


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str
    lines: int  # before the data
    cells: list[str]  # as written, to know a repeat of it


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+(?=[\[(])", "", line.strip()).replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _gate_ascii(cells: list[str]) -> list[str] | None:
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    if len(cells) < 17 or not all(numeric[:-3]) or any(numeric[-2:]) or not (cells[0] + cells[1]).isdigit():
        return None
    left, right = (part.split() for part in (_GATE_SINGLES if numeric[-3] else _GATE_HITS))
    levels = len(cells) - len(left) - len(right)
    return left + [f"volumeID{level}" for level in range(levels)] + right if levels >= 0 else None


def find_header(block: bytes, where: str, options: ReadOptions) -> Header:
    """The line that names the most known columns; of equals, the last one above the data."""
    lines = [decode(line[:20_000]) for line in block[: 1 << 20].split(b"\n", _TOP_LINES)[:_TOP_LINES]]
    best, most = None, 2
    for number, line in enumerate(lines):
        if len(_NUMBER.findall(line)) > 4 and len(re.findall(r"[a-df-z]", line, re.IGNORECASE)) < 4:
            if best and not line.lstrip().startswith(COMMENT_MARKS):
                break
            continue
        for delimiter in _DELIMITERS:
            cells = split_line(line.lstrip().lstrip("#%/"), delimiter) if delimiter in line else []
            score = sum(recognised(cell, options) for cell in cells[:500] if not cell[:1].isdigit() or options.columns)
            if score > most or (best and score == most and number >= best.lines):
                best, most = Header(cells, delimiter, number + 1, cells), score
        if not best and (names := _gate_ascii(line.split())):
            return Header(names, " ", number, names)
        if best and number > best.lines + 20:
            break
    if best is None:
        first = next((line.strip() for line in lines if line.strip()), None)
        held = "it is empty" if first is None else f"it begins {first[:80]!r}"
        raise InputError(
            f"{where}: found no header that names event columns such as x1_mm, t1_ps and e1_kev; {held}. "
            "Other names can be mapped with --column"
        )
    return _with_units(best, "".join(lines[best.lines : best.lines + 1]), where)


def _with_units(header: Header, next_line: str, where: str) -> Header:
    """The header joined with a row of units below it, if there is one."""
    units = [fold(cell).strip("[]()") for cell in split_line(next_line, header.delimiter)]
    if len(units) != len(header.names) or sum(unit in ALL_UNITS for unit in units) < 3:
        return header
    names = []
    for name, unit in zip(header.names, units, strict=True):
        own = split_name(name)[1]
        if own and unit in ALL_UNITS - {own}:
            raise InputError(
                f"{where}: row {header.lines + 1}, column {name!r}: the unit {unit!r} contradicts the name", name
            )
        names.append(f"{name} [{unit}]" if unit in ALL_UNITS and not own else name)
    return Header(names, header.delimiter, header.lines + 1, header.cells)


def find_decimal(cells: list[tuple[int, str, str]], delimiter: str, where: str) -> str | None:
    """The decimal mark that (row, column, text) cells show, or None if they hold no mark."""
    marked = [
        (row, name, text)
        for row, name, text in cells
        if re.fullmatch(r"[^a-df-zA-DF-Z]*\d[.,]\d[^a-df-zA-DF-Z]*", text)
    ]
    for _, _, text in marked:
        mark = text[max(text.rfind(","), text.rfind("."))]
        if not _GROUPED[mark].fullmatch(text):
            return mark if text.count(mark) == 1 else None
    commas = [cell for cell in marked if "," in cell[2]]
    # Among whole numbers and semicolons, 1.368 is as likely to be a German thousand as a fraction.
    if not marked or (not commas and (delimiter != ";" or 2 * len(marked) > len(cells))):
        return "." if marked else None
    if delimiter == ";" and len(commas) == len(marked):
        return ","
    row, name, text = (commas or marked)[0]
    raise InputError(
        f"{where}: row {row}, column {name!r}: the mark in {text!r} could be for decimals or thousands; "
        "pass --decimal comma or --decimal point",
        name,
    )


def parse_number(text: str, decimal: str, grouping: bool) -> int | float | None:
    """One cell. Thousands marks are taken only in their proper places, and alone only if `grouping`."""
    text = fold(text).replace("−", "-").removeprefix("'")
    if text in _MISSING:
        return None
    other = "," if decimal == "." else "."
    whole, mark, rest = text.partition(decimal)
    if re.fullmatch(r"[-+]?\d{1,3}([ '’]\d{3})+", whole):
        whole = re.sub(r"[ '’]", "", whole)
    elif _GROUPED[other].fullmatch(whole) and (mark or grouping or whole.count(other) > 1):
        whole = whole.replace(other, "")
    if other in whole + rest:
        raise ValueError(
            f"{text!r} does not fit the decimal {'comma' if decimal == ',' else 'point'} of the other cells"
        )
    text = whole + (mark and ".") + rest
    if not (_NUMBER.fullmatch(text) or text.lstrip("+-") in ("inf", "infinity")):
        raise ValueError(f"{text[:40]!r} is not a number")
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 21 and abs(int(text)) < 2**63 else float(text)
