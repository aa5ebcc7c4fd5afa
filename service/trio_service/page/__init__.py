"""The page at the service's root, sent as one self-contained document."""

import base64
import hashlib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

from fastapi.responses import HTMLResponse


@cache
def _document() -> tuple[str, str]:
    names = ("page.html", "page.css", "common.js", "calls.js", "viewer.js", "summary.js", "acquisitions.js", "page.js")
    html, style, *scripts = (files(__name__).joinpath(name).read_text("utf-8") for name in names)
    script = "\n".join(scripts)
    style_hash, script_hash = (base64.b64encode(hashlib.sha256(t.encode()).digest()).decode() for t in (style, script))
    policy = (
        f"default-src 'none'; script-src 'sha256-{script_hash}'; style-src 'sha256-{style_hash}'; "
        "img-src data:; connect-src 'self'; frame-ancestors 'none'"
    )
    return html.replace("<style>", f"<style>{style}").replace("<script>", f"<script>{script}"), policy


def page_response(status: int = 200, headers: Mapping[str, str] | None = None) -> HTMLResponse:
    html, policy = _document()
    return HTMLResponse(html, status, {"Content-Security-Policy": policy, **(headers or {})})
