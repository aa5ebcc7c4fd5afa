"""The docs' Python runs, their links lead somewhere, and their tables are whole."""

import csv
import os
import re
import subprocess
import sys

import pytest
from conftest import HERE
from trio_service.settings import Settings

from trio_gpu import Status
from trio_gpu.values.codes import KINDS

ROOT = HERE.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
OWN_DATA = ROOT / "docs/your-data.md"
ISOTOPES = ROOT / "docs/isotopes.md"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text() and page not in (OWN_DATA, ISOTOPES)],
    ids=lambda page: page.name,
)
def test_the_python_examples_run(page, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(code.replace("http://127.0.0.1:8000", service.url), names := {})
    assert names["v"].counts()["ok"] > 0 if "v" in names else names["sent"].account


@pytest.mark.slow
def test_the_way_from_a_raw_file_to_a_calibrated_fraction(tmp_path):
    environment, said = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"}, []
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", OWN_DATA.read_text(), re.DOTALL):
        command = [sys.executable, "-c", code] if language == "python" else ["sh", "-ec", code]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        said.append(done.stderr)
    assert ["warning" in text for text in said] == [False, False, True, False, False], said
    (whole,) = csv.DictReader((tmp_path / "mine.regions.csv").read_text().splitlines())
    assert float(whole["fraction"]) == pytest.approx(0.1, rel=0.08)


@pytest.mark.slow
def test_the_first_experiment():
    exec(re.search(r"```python\n(.*?)```", ISOTOPES.read_text(), re.DOTALL)[1], names := {})
    assert names["measured"]["aluminium"] == pytest.approx(0.0027, rel=0.1)
    assert names["measured"]["XAD-4"] == pytest.approx(0.29, rel=0.03)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_status_and_setting_is_documented():
    assert all(f"| {code.value} | `{code.name.lower()}` |" in (ROOT / "docs/python.md").read_text() for code in Status)
    assert all(f"`TRIO_{name.upper()}`" in (ROOT / "docs/service.md").read_text() for name in Settings.model_fields)


def test_every_finding_is_documented_under_its_outcome():
    page = (ROOT / "docs/findings.md").read_text()
    for outcome in ("corrected", "refused", "harmless"):
        section = page.partition(f"## {outcome.title()}\n")[2].partition("\n## ")[0]
        listed = re.findall(r"(?m)^\| `([a-z0-9-]+)` \|", section)
        assert sorted(listed) == sorted(code for code, kind in KINDS.items() if kind.outcome == outcome)


def test_every_code_is_used():
    source = "".join(path.read_text() for path in ROOT.glob("trio_gpu/**/*.py") if path.name != "codes.py")
    assert [code for code in KINDS if f'"{code}"' not in source] == []
