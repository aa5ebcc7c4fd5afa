"""What the top of a text table says: its header, its delimiter and how it writes numbers."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from ...values.encoding import decode
from ...values.errors import InputError
from ..names import ALL_UNITS, fold, split_name

COMMENT_MARKS = ("#", "%", "//")
_DELIMITERS = (",", ";", "\t", "|", " ")
_TOP_LINES = 500
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "null", "none", "nan", "-nan", "<na>", "-"}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ",."}


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str
    lines: int  # before the data
    cells: list[str]  # as written, to know a repeat of it


@dataclass(frozen=True)
class Vocabulary:
    """What the caller knows of column names, by which a header is told from a title."""

    knows: Callable[[str], bool]
    unnamed: Callable[[list[str]], list[str] | None]  # the names for a row of a format that has no header
    by_number: bool  # whether the user names columns by their numbers


def split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+(?=[\[(])", "", line.strip()).replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _numbered(line: str) -> Header | None:
    """The columns of a row of numbers, named 1, 2, 3..."""
    for delimiter in ("\t", ";", "|", " ", ","):
        cells = split_line(line, delimiter)
        numbers = sum(bool(_NUMBER.fullmatch(cell.replace(",", ".", 1))) for cell in cells)
        if numbers >= 3 and not line.lstrip().startswith(COMMENT_MARKS):
            return Header([str(k + 1) for k in range(len(cells))], delimiter, 0, [])
    return None


def _named_header(lines: list[str], vocabulary: Vocabulary) -> Header | None:
    """The line that names the most known columns; of equals, the last one above the data."""
    best, most = None, 2
    for number, line in enumerate(lines):
        if not best and not vocabulary.by_number and (names := vocabulary.unnamed(line.split())):
            return Header(names, " ", number, names)
        if len(_NUMBER.findall(line)) > 4 and len(re.findall(r"[a-df-z]", line, re.IGNORECASE)) < 4:
            if best and not line.lstrip().startswith(COMMENT_MARKS):
                break
            continue
        for delimiter in _DELIMITERS:
            cells = split_line(line.lstrip().lstrip("#%/"), delimiter) if delimiter in line else []
            score = sum(map(vocabulary.knows, cells[:500]))
            if score > most or (best and score == most and number >= best.lines):
                best, most = Header(cells, delimiter, number + 1, cells), score
        if best and number > best.lines + 20:
            break
    return best


def find_header(block: bytes, where: str, vocabulary: Vocabulary) -> Header:
    top = block[: 1 << 20].split(b"\n", _TOP_LINES)[:_TOP_LINES]
    lines = [decode(line[:20_000]).replace("\r", " ").replace("\n", " ") for line in top]
    if header := _named_header(lines, vocabulary):
        return _with_units(header, "".join(lines[header.lines : header.lines + 1]), where)
    for number, line in enumerate(lines):
        if (header := _numbered(line)) and vocabulary.by_number:
            return Header(header.names, header.delimiter, number, [])
    first = next((line.strip() for line in lines if line.strip()), None)
    held = "it is empty" if first is None else f"it begins {first[:80]!r}"
    advice = "Other names can be mapped with --column"
    if first and _numbered(first):
        advice = "Add a header line, or name each column by its number, as in --column x1_cm=1"
    raise InputError(
        f"{where}: found no header that names event columns such as x1_mm, t1_ps and e1_kev; {held}. {advice}"
    )


def _with_units(header: Header, next_line: str, where: str) -> Header:
    """The header joined with a row of units below it, if there is one."""
    units = [fold(cell).strip("[]()") for cell in split_line(next_line, header.delimiter)]
    if len(units) != len(header.names) or sum(unit in ALL_UNITS for unit in units) < (2 if len(units) < 5 else 3):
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
    if not ((text.isascii() and _NUMBER.fullmatch(text)) or text.lstrip("+-") in ("inf", "infinity")):
        raise ValueError(f"{text[:40]!r} is not a number")
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 21 and abs(int(text)) < 2**63 else float(text)
