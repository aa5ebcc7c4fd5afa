""".xlsx. Each sheet is turned into text, so that titles, units and totals are read as in a CSV file."""

import csv
import io
import warnings
from collections.abc import Iterator
from typing import IO

from ...values.errors import need
from .table import library_errors


def _cell(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def sheets_as_text(file: IO[bytes], where: str) -> Iterator[tuple[str, IO[bytes]]]:
    """Each sheet's name, and its cells between tabs. A formula gives the value that was last computed."""
    openpyxl = need("openpyxl", "xlsx")
    with library_errors(where), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not know
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            sheets[sheet.title] = list(sheet.iter_rows(values_only=True))
    for name, rows in sheets.items():
        width, text = max(map(len, rows), default=0), io.StringIO()
        padded = ([*map(_cell, row), *[None] * (width - len(row))] for row in rows)
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
        yield name, io.BytesIO(text.getvalue().encode())
