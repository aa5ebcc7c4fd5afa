"""A text table as people save it gives the same events as a clean one, or a message that names the cause."""

import gzip
import re

import numpy as np
import pytest
from conftest import HERE, load_events

from trio_gpu import EventReader, InputError, reconstruct
from trio_gpu.values.events import concatenate

LINES = (HERE / "data/events.csv").read_text().splitlines()[:41]
CLEAN, HEAD, ROWS = "\n".join(LINES) + "\n", LINES[0], LINES[1:]
WANTED = load_events(HERE / "data/events.csv")[:40]


def text(*lines):
    return "\n".join(lines) + "\n"


def with_cell(row, column, value):
    cells = [line.split(",") for line in LINES]
    cells[row - 1][column] = value
    return text(*map(",".join, cells))


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": text("Messung über 5 µs", HEAD + ",Prüfer", *(row + ",Jürgen" for row in ROWS)).encode("cp1252"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": re.sub(r"(\d)(\d{3},)", r"\1.\2", GERMAN),
    "capitals": CLEAN.upper(),
    "column order": text(*(",".join(line.split(",")[::-1]) for line in LINES)),
    "index column": text("," + HEAD, *(f"{k},{row}" for k, row in enumerate(ROWS))),
    "trailing delimiters": text(HEAD, *(row + "," for row in ROWS)),
    "blank rows": text("", HEAD, "", *ROWS[:9], "," * 14, "  ", *ROWS[9:], "", "," * 14),
    "comments": text("# x1_mm, y1_mm, z1_mm: the first hit", "# " + HEAD, *ROWS[:9], '# 5" lead', *ROWS[9:]),
    "title": text("sep=,", "Run 12, 2026-03-01,,,", "1,2,3,4,5,6", HEAD, *ROWS),
    "repeated header": text(HEAD, *ROWS[:9], HEAD, *ROWS[9:]),
    "row of units": text(re.sub(r"_\w+", "", HEAD), re.sub(r"\w+_", "", HEAD), *ROWS),
    "units twice": text(HEAD, re.sub(r"\w+_", "", HEAD), *ROWS),
    "note over lines": text(HEAD + ",note", *(row + ',"a,\nb"' for row in ROWS)),
    "old Mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "spaces": CLEAN.replace(",", " , "),
    "aligned": re.sub(r"_([a-z]+)", r" [\1]", CLEAN).replace(",", "   "),
    "minus signs": CLEAN.replace("-", "−"),
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
}


def as_bytes(content):
    return content.encode() if isinstance(content, str) else content


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (tmp_path / "t.csv").write_bytes(as_bytes(content))
        return concatenate(EventReader(tmp_path / "t.csv", **options))

    return run


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("block", [1 << 20, 1999])
def test_variants(read, monkeypatch, name, block):
    monkeypatch.setattr("trio_gpu.formats.containers.text_blocks._BLOCK_BYTES", block)
    assert all(map(np.array_equal, read(VARIANTS[name]).arrays, WANTED.arrays))


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_posted_to_the_service(service, name):
    answer = service.post(as_bytes(VARIANTS[name]), "text/csv")
    assert answer.status == 200 and answer.data == service.post(CLEAN.encode(), "text/csv").data


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_cell(7, 3, "abc"), "t.csv: row 7, column 't1_ps': 'abc' is not a number"),
        (with_cell(9, 0, '"1,5"'), "row 9, column 'x1_mm'.*decimal point"),
        (with_cell(5, 2, "1,5"), "row 5: it has 16 cells"),
        (with_cell(5, 2, '"1.5'), "row .*never closed"),
        (CLEAN[:-30], "row 41: .*cut short"),
        (text(HEAD.replace(",", "\t"), "\t".join(["1,234"] * 15)), "row 2, column 'x1_mm'.*--decimal"),
        (CLEAN.replace("t2_ps", "t2"), "column 't2' has no unit.*--units"),
        (CLEAN.replace("t2_ps", "t2 [ticks]"), "'ticks', which is no unit of time"),
        (CLEAN.replace("t2_ps", "when"), "no column for t2_ps"),
        (text(HEAD + ",T1 [ns]", *(row + ",1" for row in ROWS)), "both give t1"),
        (text(HEAD.replace(",", ";"), ";".join(["420;0;0;1.368;345"] * 3)), "column 't1_ps'.*--decimal"),
        (text(HEAD, ",".join(["cm"] * 15), *ROWS), "row 2, column 'x1_mm'.*contradicts"),
        (text(*ROWS), "no header"),
        ("", "it is empty"),
        (bytes(range(256)), "binary"),
        (gzip.compress(CLEAN.encode())[:-9], "truncated"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_is_unclear_is_named(read, content, words):
    with pytest.raises(InputError, match=words):
        read(content)


def test_units_and_columns_by_option(read):
    head = re.sub(r"_\w+", "", HEAD).replace("t1", "Start").replace("e3", "e3_kev")
    events = read(text(head, *ROWS), units="cm,ns,MeV", columns={"t1_ps": "start"})
    np.testing.assert_allclose(events.positions_mm, 10 * WANTED.positions_mm)
    np.testing.assert_allclose(events.times_ps, WANTED.times_ps * [1, 1000, 1000])
    np.testing.assert_allclose(events.energies_kev, WANTED.energies_kev * [1000, 1000, 1])


@pytest.mark.parametrize("cell", ["", "NA", "nan", "#DIV/0!"])
@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("column", [0, 8])
def test_an_empty_cell_marks_only_its_event(read, cell, integers, column):
    content = with_cell(4, column, cell)
    events = read(re.sub(r"\.\d+", "", content) if integers else content)
    assert reconstruct(*events.arrays).status.tolist() == [0, 0, 1] + [0] * 37


def test_ids_that_turn_to_text_need_a_word(read, monkeypatch):
    monkeypatch.setattr("trio_gpu.formats.containers.text_blocks._BLOCK_BYTES", 1999)
    content = text(HEAD + ",event_id", *(f"{row},{k if k < 39 else 'x'}" for k, row in enumerate(ROWS)))
    with pytest.raises(InputError, match="--text-ids"):
        read(content)
    assert read(content, text_ids=True).labels["event_id"].to_pylist()[-2:] == ["38", "x"]


def test_ids_as_other_programs_write_them(read):
    def ids(*cells, encoding=None):
        content = text("event_id," + HEAD, *(f"{cell},{ROWS[0]}" for cell in cells)).encode(encoding or "utf-8")
        return [str(each) for each in read(content, encoding=encoding).labels["event_id"]]

    assert ids("7.0", "8.0") == ["7", "8"] and ids("007", "8") == ["007", "8"]
    assert ids("Доза", encoding="cp1251") == ["Доза"]


def test_a_row_that_is_commented_out_is_counted(tmp_path):
    (tmp_path / "t.csv").write_text(text(HEAD, ROWS[0], "#" + ROWS[1], "# a remark"))
    assert len(concatenate(reader := EventReader(tmp_path / "t.csv"))) == 1
    assert reader.account.rows_read == 2 and sum(reader.account.left_out.values()) == 1
