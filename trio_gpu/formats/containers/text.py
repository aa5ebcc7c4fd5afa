"""Text tables. Arrow parses each clean block; one that it refuses is read cell by cell."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...values.account import Account
from ...values.encoding import decode
from ...values.errors import InputError
from ..options import ReadOptions
from .limits import Limits
from .table import Batch, Batches, Table, Wanted
from .text_blocks import line_blocks
from .text_dialect import COMMENT_MARKS, Header, Vocabulary, find_decimal, find_header, parse_number, split_line

_COMMENT = re.compile(rb"^[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//).*$", re.MULTILINE)  # #DIV/0! is a cell
_SAMPLE_ROWS = 200
# The words with which people and spreadsheets mark a row that sums up the others.
_SUMMARIES = b"total|sum|mean|average|avg|median|min|max|count|std|gesamt|summe|mittelwert|somme|moyenne|suma|razem"
_SUMMARY_CELL = re.compile(rb"(?:grand |sub ?)?(?:%b)(?:s|e|imum|\.? ?dev)?:?" % _SUMMARIES, re.IGNORECASE)
_ROUNDED_ID = r"^\d([.,]\d+)?[eE]\+?\d+$"


def _single_spaced(block: bytes) -> bytes:
    block = block.replace(b"\t", b" ")
    while b"  " in block:
        block = block.replace(b"  ", b" ")
    return block.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


class _Parser:
    """Parses one table's blocks in order, and keeps what earlier blocks settled."""

    def __init__(self, header: Header, wanted: Wanted, where: str, options: ReadOptions, account: Account) -> None:
        self.header, self.wanted, self.where, self.account = header, dict(wanted), where, account
        self.index = {name: header.names.index(name) for name in wanted}
        self.decimal = {"point": ".", "comma": ",", None: None}[options.decimal]
        self.grouping = options.decimal is not None
        self.text_ids = {name: True for name, kind in wanted.items() if kind == "id" and options.text_ids}
        self.row = header.lines + 1  # of the block's first line

    def parse(self, block: bytes) -> Batch:
        lines = int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))  # bytes.count would hold the GIL
        if any(mark[:1].encode() in block for mark in COMMENT_MARKS):
            block = _COMMENT.sub(self._drop_comment, block)
        if self.header.delimiter == " ":
            block = _single_spaced(block)
        block = self._without_summaries(block)
        if self.decimal is None:
            top = block[: block.rfind(b"\n", 0, 1 << 16) + 1] or block
            self._settle_decimal(list(itertools.islice(self._rows(top, strict=False), _SAMPLE_ROWS)))
        try:
            columns: dict[str, Any] = self._by_arrow(block)
        except pa.ArrowInvalid:
            columns = self._by_cell(block)
        self.row += lines
        # A clock that has shown fractions needs no more care than any other number.
        self.wanted |= {name: "real" for name, column in columns.items() if pa.types.is_floating(column.type)}
        return {name: self._ids(name, c) if self.wanted[name] == "id" else c for name, c in columns.items()}

    def _drop_comment(self, comment: re.Match[bytes]) -> bytes:
        """One that has a row's shape may be an event, so it is counted."""
        cells = split_line(decode(comment[0]), self.header.delimiter)
        if len(cells) >= len(self.header.names) and sum(cell[-1:].isdigit() for cell in cells) >= min(
            5, len(self.header.names)
        ):
            self.account.rows_read += 1
            self.account.leave_out("commented out by #, % or //", 1)
        return b""

    def _without_summaries(self, block: bytes) -> bytes:
        """A row whose first filled cell is a word such as Total is no event."""
        if not any(letter in block for letter in b"tTmMgGdDxX"):  # each of those words has one, and numbers none
            return block
        empty = re.escape(self.header.delimiter.encode()) + b' "'
        summary = rb"(?im)^[%b]*%b *(?:[%b].*)?$" % (empty, _SUMMARY_CELL.pattern, empty)
        block, found = re.subn(summary, b"", block)
        self.account.rows_read += found
        self.account.leave_out("a spreadsheet's summary, such as Total", found)
        return block

    def _settle_decimal(self, rows: list[tuple[int, list[str]]]) -> None:
        numeric = [(name, k) for name, k in self.index.items() if self.wanted[name] != "id"]
        cells = [(row, name, values[k]) for row, values in rows for name, k in numeric]
        self.decimal = self.decimal or find_decimal(cells, self.header.delimiter, self.where)
        self.grouping |= any("," in text and "." in text for _, _, text in cells)

    def _by_arrow(self, block: bytes) -> Batch:
        types = {str(self.index[n]): pa.float64() if kind == "real" else pa.string() for n, kind in self.wanted.items()}
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block),
            pyarrow.csv.ReadOptions(
                column_names=list(map(str, range(len(self.header.names)))), use_threads=False, block_size=len(block) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=self.header.delimiter, quote_char=b'"' in block and '"'),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                strings_can_be_null=True,
                decimal_point=self.decimal or ".",
            ),
        ).rename_columns(list(self.wanted))
        if b'"' in block and len(table) != len(re.findall(rb"[^\n]+", block)):
            raise pa.ArrowInvalid("a quotation spans lines")
        if all(column.null_count for column in table.columns):
            raise pa.ArrowInvalid("there may be blank rows")
        columns = {name: table[name].combine_chunks() for name in self.wanted}
        return {name: self._times(c) if self.wanted[name] == "time" else c for name, c in columns.items()}

    def _times(self, text: Any) -> Any:
        """Whole numbers stay int64, so that a long-running clock keeps its picoseconds."""
        text = pc.ascii_trim_whitespace(text)
        if all(
            pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(part, "-")), min_count=0).as_py() for part in (text[:8], text)
        ):
            return text.cast(pa.int64())
        if self.decimal == ",":
            text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
        return text.cast(pa.float64())

    def _rows(self, block: bytes, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
        names = self.header.names
        least = max(k for k, name in enumerate(names) if name) + 1
        text = io.StringIO(decode(block), newline="")
        reader = csv.reader(text, delimiter=self.header.delimiter, skipinitialspace=True)
        try:
            for raw in reader:
                cells, row = [cell.strip() for cell in raw], self.row + reader.line_num - 1
                if not any(cells) or cells == self.header.cells:
                    continue
                if any(cell.count("\n") > 1 and cell.count(self.header.delimiter) >= least for cell in raw):
                    raise csv.Error("a quotation mark above this row is never closed")
                if len(cells) >= least and not any(cells[len(names) :]):
                    yield row, cells
                elif strict:
                    cause = "is the file cut short?" if len(cells) < least else "does a cell hold the delimiter?"
                    raise csv.Error(f"it has {len(cells)} cells, but the header has {least}; {cause}")
        except csv.Error as error:
            raise InputError(f"{self.where}: row {self.row + reader.line_num - 1}: {error}") from error

    def _by_cell(self, block: bytes) -> Batch:
        rows, columns = list(self._rows(block)), {}
        self._settle_decimal(rows)
        for name, k in self.index.items():
            if self.wanted[name] == "id":
                columns[name] = pa.array([cells[k] or None for _, cells in rows], pa.string())
                if "\ufffd" in block.decode(errors="replace") and not all(cells[k].isascii() for _, cells in rows):
                    self.account.find(
                        "legacy-encoding",
                        f"{self.where}: not UTF-8, so column {name!r} was read as Windows-1252; see --encoding",
                    )
                continue
            values = []
            for row, cells in rows:
                try:
                    values.append(parse_number(cells[k], self.decimal or ".", self.grouping))
                except ValueError as error:
                    raise InputError(f"{self.where}: row {row}, column {name!r}: {error}", name) from error
            if self.wanted[name] == "time" and not any(isinstance(value, float) for value in values):
                columns[name] = pa.array(values, pa.int64())
            else:
                columns[name] = pa.array([None if value is None else float(value) for value in values], pa.float64())
        return columns

    def _ids(self, name: str, text: Any) -> Any:
        """Integers only if they would be written back the same, or as 7 for 7.0: 007 stays text."""
        text = pc.utf8_trim_whitespace(text)
        if self.text_ids.get(name) or not len(text):
            return text
        try:
            whole = pc.replace_substring_regex(text, r"\.0+$", "") if "." in (text[0].as_py() or ".") else text
            numbers = whole.cast(pa.int64())
            if numbers.cast(pa.string()).equals(whole):
                self.text_ids[name] = False
                return numbers
        except pa.ArrowInvalid:
            pass
        if pc.any(pc.match_substring_regex(text, _ROUNDED_ID)).as_py():
            return self._ids_with_exponents(name, text)
        return self._as_text(name, text)

    def _ids_with_exponents(self, name: str, text: Any) -> Any:
        """NumPy writes 7 as 7.000e+00, which is exact. A spreadsheet writes 1.23457E+15, which is not."""
        cells = [cell and cell.replace(",", ".") for cell in text.to_pylist()]
        try:
            numbers = [cell and Decimal(cell) for cell in cells]
            if all(n is None or (int(n.as_tuple().exponent) <= 0 and n == int(n) and abs(n) < 2**53) for n in numbers):
                self.text_ids[name] = False
                return pa.array([None if n is None else int(n) for n in numbers], pa.int64())
        except (ArithmeticError, ValueError, TypeError):
            pass
        self.account.find(
            "rounded-ids",
            f"{self.where}: column {name!r} holds ids like 1.23E+15: a spreadsheet has rounded them, so different "
            "events may now share one",
        )
        return self._as_text(name, text)

    def _as_text(self, name: str, text: Any) -> Any:
        if name in self.text_ids:
            raise InputError(
                f"{self.where}: column {name!r} starts with whole numbers but holds text from about row {self.row} on; "
                "pass --text-ids",
                name,
            )
        self.text_ids[name] = True
        return text


def text_table(
    file: IO[bytes], where: str, options: ReadOptions, vocabulary: Vocabulary, limits: Limits, name: str = ""
) -> Table:
    size = file.seek(0, io.SEEK_END)
    first = b"".join(itertools.islice(line_blocks(file, options.encoding, where), 1))
    if b"\0" in first[:4096]:
        raise InputError(
            f"{where}: this is binary, but in none of the formats that can be read; it begins {first[:12]!r}"
        )
    header = find_header(first, where, vocabulary)

    def read(wanted: Wanted, account: Account) -> Batches:
        parser, skip, rows = _Parser(header, wanted, where, options, account), header.lines, 0
        for block in line_blocks(file, options.encoding, where):
            if skip:
                block, skip = b"".join(block.split(b"\n", skip)[skip:]), 0
            if not block.endswith(b"\n") and block.strip():
                account.find(
                    "unfinished-input",
                    f"{where}: the last line has no line end; if the file was cut short, its last row is wrong",
                )
            batch = parser.parse(block)
            rows += len(next(iter(batch.values())))
            limits.check(rows=rows)
            yield batch, file.tell() / size

    return Table(where, header.names, read, name, is_text=True)
