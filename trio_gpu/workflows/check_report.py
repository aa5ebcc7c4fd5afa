"""A scan's checks as one HTML file, which needs no other."""

import base64
from collections.abc import Iterable
from html import escape
from typing import Any, NamedTuple

from ..plots.canvas import png
from ..values.account import Account

_STYLE = """body {font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem}
img {max-width: 100%} li {overflow-wrap: anywhere} h2 {margin: 2rem 0 0}
.warnings, .sound {border-left: 6px solid; padding: 0.6rem 1rem 0.6rem 2rem}
.warnings {background: #fdecea; border-color: #b00020} .sound {background: #e8f5e9; border-color: #2e7d32}"""


class Section(NamedTuple):
    title: str
    explanation: str
    figure: Any
    lines: Iterable[str] = ()


def _listed(lines: Iterable[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(line)}</li>" for line in lines)}</ul>'


def _section(section: Section) -> str:
    parts = [f"<h2>{escape(section.title)}</h2>", f"<p>{escape(section.explanation)}</p>"]
    if section.figure is not None:
        data = base64.b64encode(png(section.figure)).decode()
        parts.append(f'<img alt="{escape(section.title)}" src="data:image/png;base64,{data}">')
    return "\n".join([*parts, _listed(section.lines)])


def report_html(title: str, account: Account, sections: Iterable[Section]) -> bytes:
    verdict = _listed(account.warnings, "warnings") if account.warnings else '<p class="sound">No check failed.</p>'
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    body = "\n".join([f"<h1>{escape(title)}</h1>", verdict, *map(_section, sections)])
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head>\n<body>{body}</body></html>\n'
    return page.encode(errors="replace")
