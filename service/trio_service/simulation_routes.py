"""POST /v1/simulate and POST /v1/simulate-scan."""

from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from trio_gpu import Scanner, simulate, simulate_scan
from trio_gpu.interface import LEAST_EVENT_BYTES, event_table, metadata, nifti_bytes
from trio_gpu.simulation import Cylinder, HotRods, Point, Sphere
from trio_gpu.values.scanner import shown_values

from . import encoding, media, openapi
from .decoding import limits_of, unpacked_parts
from .intake import receive_body, unpack
from .models import ScanQuery, SimulateQuery
from .parts import SCANNER_PARTS
from .refusals import Refusal
from .runtime import Runtime
from .scanners import requested_scanner, uploaded_scanner

router = APIRouter()

_SIMULATED_BYTES = 160  # an event, with its labels
_MOST_SINGLES_A_DECAY = 2.5  # on average
_PHANTOMS: dict[str, Any] = {
    "point": lambda: [Point()],
    "two-points": lambda: [Point(-3, 0, 0), Point(3, 0, 0)],
    "sphere-in-cylinder": lambda: [Cylinder(50, 80), Sphere(11, (20, 0, 0), concentration=3)],
    "hot-rods": lambda: [HotRods()],
}
_WATER_MM = {"hot-rods": (62, 44)}  # around each phantom; the others fit in the cylinder's own size
_MU_MAP = "application/gzip"


async def _scanner(request: Request, option: str | None) -> Scanner:
    """From the query, or from the parts of a multipart body."""
    runtime: Runtime = request.app.state.runtime
    limits = limits_of(request, runtime.settings)
    if not media.has_parts(request):
        return requested_scanner(option, limits) or runtime.scanner
    if option:
        raise Refusal(422, "give the scanner as a part or as an option, not both", "scanner")
    sent = await receive_body(request, runtime.settings)

    def read() -> Scanner:
        parts = unpacked_parts(request, unpack(request, sent), SCANNER_PARTS)
        return uploaded_scanner(parts, limits) or runtime.scanner

    return await runtime.compute(request, read)


@router.post("/v1/simulate", responses=openapi.answers(media.TABLES), openapi_extra=openapi.optional_scanner_parts())
async def simulate_events(request: Request, query: Annotated[SimulateQuery, Query()]) -> Response:
    """Simulate a phantom's ideal triples. The answer is a body for /v1/reconstruct or /v1/image."""
    runtime: Runtime = request.app.state.runtime
    kind, settings = media.accepted(request, media.TABLES, media.JSON), runtime.settings
    most = min(settings.max_simulated_events, settings.body_limit // _SIMULATED_BYTES)
    if query.n > most:
        raise Refusal(422, f"n is over this service's limit of {most:,} events", "n")
    scanner = await _scanner(request, query.scanner)
    request.state.ticket.cover(query.n * _SIMULATED_BYTES)

    def work() -> Response:
        options = query.model_dump(include={"seed", "accidental", "two_photon", "scattered"})
        events = simulate(query.n, _PHANTOMS[query.phantom](), scanner, backend=settings.backend, **options)
        described = metadata("events", scanner, seed=query.seed, threshold_kev=events.threshold_kev)
        about, request.state.events = {"scanner": shown_values(scanner)}, len(events)
        arrays = dict(zip(("positions_mm", "times_ps", "energies_kev"), events.arrays, strict=True))
        if kind == media.JSON:
            return encoding.json_response(arrays, None, about)
        if kind == media.NPZ:
            return encoding.npz_response(arrays | events.labels, about, described)
        return encoding.table_response(kind, [event_table(events)], about, described)

    return await runtime.compute(request, work, slow=True)


@router.post(
    "/v1/simulate-scan",
    responses=openapi.answers((media.ARROW, _MU_MAP)),
    openapi_extra=openapi.optional_scanner_parts(),
)
async def simulate_singles(request: Request, query: Annotated[ScanQuery, Query()]) -> Response:
    """Simulate a short real scan of a phantom in water: its singles, or by Accept its mu-map as .nii.gz."""
    runtime: Runtime = request.app.state.runtime
    kind, settings = media.accepted(request, (media.ARROW, _MU_MAP), media.ARROW), runtime.settings
    scanner = await _scanner(request, query.scanner)
    intrinsic_mbq = scanner.intrinsic_mbq if query.intrinsic_mbq is None else query.intrinsic_mbq
    decays, decay_bytes = (
        1e6 * (query.activity_mbq + intrinsic_mbq) * query.seconds,
        _MOST_SINGLES_A_DECAY * LEAST_EVENT_BYTES,
    )
    if decays > (most := min(2 * settings.max_simulated_events, settings.body_limit / decay_bytes)):
        raise Refusal(
            422,
            f"this scan has {decays:,.0f} decays, over this service's limit of {most:,.0f}; make it shorter",
            "seconds",
        )
    request.state.ticket.cover(int(decays * decay_bytes))

    def work() -> Response:
        options: dict[str, Any] = query.model_dump(exclude={"scanner", "phantom"}) | {
            "threads": settings.threads,
            "backend": settings.backend,
        }
        water = _WATER_MM.get(query.phantom, (50, 80))
        scan = simulate_scan(_PHANTOMS[query.phantom](), scanner, water_cylinder=water, **options)
        about = {"scanner": shown_values(scanner)}
        if kind == _MU_MAP:
            mu_map = scan.mu_map()
            return Response(nifti_bytes(mu_map.data, mu_map.affine, mu_map.unit, zipped=True), media_type=kind)
        return encoding.table_response(kind, (scan.table_of(hits) for hits, _ in scan.blocks()), about, scan.metadata)

    return await runtime.compute(request, work, slow=True)
