"""Media types: what a body claims to be, and what the answer should be."""

from collections.abc import Sequence

from fastapi import Request

from trio_gpu.interface import ARROW, SERVED, container_of

from .refusals import Refusal

JSON, CSV, NPZ, ANY_FILE = "application/json", "text/csv", "application/x-npz", "application/octet-stream"
PARTS, LINES = "multipart/form-data", "application/x-ndjson"
TABLES = (JSON, ARROW, CSV, NPZ)

# The containers that each label admits.
_CONTAINERS = {
    JSON: ("json", "text"),
    CSV: ("text",),
    ARROW: ("arrow",),
    NPZ: ("npz",),
    ANY_FILE: tuple(kind for kind in SERVED if kind != "json"),
}
_ALIASES = {"text/tab-separated-values": CSV, "application/npz": NPZ, "application/zip": NPZ}


def _bare(value: str) -> str:
    media = value.split(";")[0].strip().lower()
    return _ALIASES.get(media, media)


WITH_PARTS = (*_CONTAINERS, PARTS)


def has_parts(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith(PARTS)


def content_type(request: Request, known: Sequence[str] = tuple(_CONTAINERS)) -> str:
    media = _bare(request.headers.get("content-type", ""))
    if media not in known:
        raise Refusal(415, f"Content-Type must be one of {', '.join(known)}", "Content-Type")
    return media


def check_container(body: bytes) -> str:
    if (kind := container_of(body)) not in SERVED:
        raise Refusal(415, f"the service does not read {kind} files; send them as Parquet, Arrow or CSV", "body")
    return kind


def check_label(media: str, body: bytes) -> None:
    if (kind := check_container(body)) not in _CONTAINERS[media]:
        raise Refusal(415, f"the body is labelled {media}, but looks like {kind}", "Content-Type")


def accepted(request: Request, offers: Sequence[str], preferred: str) -> str:
    """The best of `offers` by the Accept header; `preferred` where that leaves the choice open."""
    qualities = {}
    for item in (request.headers.get("accept") or "*/*").split(","):
        try:
            qualities[_bare(item)] = float(item.lower().replace(" ", "").partition(";q=")[2].split(";")[0] or 1)
        except ValueError:
            raise Refusal(400, "Accept has a quality that is not a number", "Accept") from None

    def rank(offer: str) -> tuple[float, bool, bool]:
        quality = next((qualities[key] for key in (offer, offer.split("/")[0] + "/*", "*/*") if key in qualities), 0)
        return quality, offer in qualities, offer == preferred

    best = max(offers, key=rank)
    if not rank(best)[0] > 0:
        raise Refusal(406, f"Accept must allow one of {', '.join(offers)}", "Accept")
    return best
