"""The docs' Python runs, their links lead somewhere, and their tables are whole."""

import re

import pytest
from conftest import HERE
from trio_service.settings import Settings

from trio_gpu import Status

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_python_examples_run(page, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(code.replace("http://127.0.0.1:8000", service.url), names := {})
    assert names["v"].counts()["ok"] > 0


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
