"""Keeps other sites out. Any web page can make a browser post to this service, or rebind its own name to loopback."""

import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from .refusals import Refusal
from .settings import Settings


def _name_in(address: str) -> str:
    """Of a host with or without a port. Empty if it is none."""
    try:
        return (urlsplit(f"//{address}").hostname or "").rstrip(".") if "@" not in address else ""
    except ValueError:
        return ""


def is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost" or name.endswith(".localhost")


def foreign(headers: Headers, settings: Settings, listens_on_loopback: bool) -> Refusal | None:
    allowed = {each.strip().lower() for each in (settings.allowed_hosts or "").split(",")} - {""}
    host, origin = headers.get("host", "").lower(), headers.get("origin")
    name = _name_in(host)
    checks_host = settings.token is None and (listens_on_loopback or allowed)
    if checks_host and host and not (is_loopback(name) or allowed & {name, host, "*"}):
        return Refusal(403, "this service does not answer under that name; TRIO_ALLOWED_HOSTS lists others", "Host")
    if origin is not None:
        site = origin.lower().partition("://")[2]
        by_name = (
            {_name_in(site)} if not is_loopback(_name_in(site)) else set()
        )  # another port there is another program
        if not site or (site != host and not (allowed - {"*"}) & {site, *by_name}):
            return Refusal(403, "pages of other sites may not use this service; see TRIO_ALLOWED_HOSTS", "Origin")
    return None
