"""The API's shapes. The event arrays are described here, but parsed without Python objects."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model

from trio_gpu.interface import DEFAULT_FRACTION, DEFAULT_ITERATIONS, RATIO_DEFAULTS, ImageOptions
from trio_gpu.values.scanner import RANGES

Triple = Annotated[list[float | None], Field(min_length=3, max_length=3)]
Matrix = Annotated[list[Triple], Field(min_length=3, max_length=3)]
Probability = Annotated[float, Field(ge=0, lt=1, description="Triples with a less probable fit are marked spurious.")]
Method = Literal["trio", "treco", "ereco"]
Iterations = Annotated[int, Field(ge=0, le=200, description=f"Of Nelder-Mead; {DEFAULT_ITERATIONS} by default.")]
Length = Annotated[float, Field(gt=0, lt=1e5)]
Place = Annotated[float, Field(gt=-1e5, lt=1e5)]
ShownScanner = dict[str, float | str | list[list[float]] | dict[str, Any]]
Share = Annotated[float, Field(ge=0, le=1)]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid")


_SCANNER_FIELDS: dict[str, Any] = {
    name: (float | None, Field(None, ge=low, le=high)) for name, (low, high) in RANGES.items()
}
ScannerValues: Any = create_model(
    "ScannerValues",
    __base__=Strict,
    __doc__="Values on top of a preset, which is quadra unless named.",
    preset=(str | None, None),
    crystal_material=(str | None, Field(None, max_length=60, description="Such as LSO or BGO, or a formula.")),
    energy_fwhm_at_511=(float | None, Field(None, description="A fraction, in place of energy_eta.")),
    layout=(dict[str, float | list[float]] | None, Field(None, description="Of flat blocks, as in a TOML file.")),
    crystals=(dict[str, Any] | None, Field(None, description="A small crystal table, as POST /v1/scanners packs it.")),
    energy_curve_kev=(list[list[float]] | None, Field(None, description="Pairs of a true and a recorded energy.")),
    time_walk_ps=(list[list[float]] | None, Field(None, description="Pairs of a true energy and a delay.")),
    assumed=(list[str] | None, Field(None, max_length=3, description="Those that nobody stated, such as crt_ps.")),
    **_SCANNER_FIELDS,
)

EXAMPLE = {
    "positions_mm": [[[420.0, 0.0, 0.0], [-210.0, 363.731, 0.0], [-210.0, -363.731, 0.0]]],
    "times_ps": [[1368.0, 1418.0, 1418.0]],
    "energies_kev": [[345.0, 338.0, 338.0]],
    "scanner": "quadra",
    "method": "trio",
}


class EventBatch(Strict):
    """Options given here win over those in the query. A null number makes its event invalid."""

    positions_mm: list[Matrix] = Field(description="Event, hit, xyz.")
    times_ps: list[Triple] = Field(description="On any clock. If all are integers, they stay exact.")
    energies_kev: list[Triple]
    scanner: str | ScannerValues | None = Field(None, description="A preset's name, or values.")
    method: Method | None = None
    iterations: Iterations | None = None
    min_probability: Probability | None = None
    select: Literal["standard", "none"] | dict[str, float] | None = Field(
        None, description="Or the standard one's changed limits."
    )


class ScannerQuery(Strict):
    scanner: str | None = Field(None, max_length=1000, description="A preset's name, or values as a JSON object.")


class Accepting(Strict):
    accept: list[Annotated[str, Field(max_length=1000)]] = Field(
        [], max_length=100, description="The code of a finding that is not to refuse the result; it can be repeated."
    )


class EventsQuery(ScannerQuery, Accepting):
    min_probability: Probability | None = None
    units: str | None = Field(None, max_length=40, description="For table columns that name none, as in cm,ns,MeV.")
    decimal: Literal["point", "comma"] | None = Field(None, description="Where a CSV leaves it open.")
    smear: bool = Field(False, description="Blur single hits, such as GATE's, with the scanner's resolutions.")
    select: str | None = Field(None, max_length=1000, description="standard, none, or changed limits as a JSON object.")
    column: list[Annotated[str, Field(max_length=200)]] = Field(
        [], max_length=40, description="OURS=THEIRS; it can be repeated."
    )
    encoding: str | None = Field(None, max_length=40, description="Of text ids in a legacy code page.")
    text_ids: bool = Field(False, description="Keep a text table's event ids as text.")
    tree: str | None = Field(None, max_length=200, description="Of a ROOT file.")
    window_ps: float | None = Field(None, gt=0, lt=1e9, description="For singles with no event id.")
    energy_window_kev: str | None = Field(
        None, max_length=60, description="LOW,HIGH: keep only the single hits within it."
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Of smear.")
    isotope: str | None = Field(None, max_length=40, description="Such as Na-22; by default the input's own.")


class ReconstructQuery(EventsQuery):
    method: Method = "trio"
    iterations: Iterations = DEFAULT_ITERATIONS
    block_readout: bool = Field(False, description="Fit triples in a gapless ring as a real detector's, like singles.")


class ImageChoices(Strict):
    voxel_mm: Length = ImageOptions.voxel_mm
    fov_mm: str | None = Field(None, max_length=100, description="X,Y,Z. By default auto, or 200 each with a centre.")
    centre_mm: str | None = Field(None, max_length=100, description="X,Y,Z")
    iterations: int = Field(ImageOptions.iterations, ge=1)
    subsets: int = Field(1, ge=1, le=256)
    smooth_fwhm_mm: float = Field(0, ge=0, le=100)
    threshold_kev: float | None = Field(None, ge=0, le=511, description="Of the data, for the sensitivity.")
    mu_map: Literal["air"] | None = Field(None, description="The physical model with no body. A map goes as a part.")
    map_axes: str | None = Field(None, max_length=20, description="The map's axes along x, y and z, as in -x,-y,z.")
    map_shift_mm: str | None = Field(None, max_length=100, description="X,Y,Z, by which the map is then moved.")
    align_map: bool = Field(False, description="Find the map's axes and shift from the pairs.")
    frame: Literal["scanner", "ct"] = Field("scanner", description="Of the NIfTI files; ct overlays the map.")
    dicom: bool = Field(False, description="Add DICOM in the CT's study to the JSON answer.")
    prior_strength: float | None = Field(None, ge=0, le=1)
    most_pairs: int | None = Field(None, ge=1, le=10**7)
    bq_per_ml: bool = False
    seconds: float | None = Field(None, gt=0, lt=1e9, description="The scan's duration, if the input does not tell.")
    half_life_s: float | None = Field(None, gt=0, lt=1e18)


class ActivityChoices(ImageChoices):
    method: Literal["mlem", "histogram"] = "mlem"
    photons: int = Field(3, ge=2, le=3)


class RatioChoices(ImageChoices):
    voxel_mm: Length = RATIO_DEFAULTS["voxel_mm"]
    iterations: int = Field(RATIO_DEFAULTS["iterations"], ge=1)
    subsets: int = Field(RATIO_DEFAULTS["subsets"], ge=1, le=256)
    prior_strength: float | None = Field(RATIO_DEFAULTS["prior_strength"], ge=0, le=1)
    smooth_fwhm_mm: float = Field(
        RATIO_DEFAULTS["smooth_fwhm_mm"], ge=0, le=100, description="The window of each voxel's fit."
    )
    calibrate_label: int | None = Field(None, ge=-(2**24), le=2**24, description="A region whose fraction is known.")
    calibrate_fraction: float | None = Field(None, gt=0, lt=1)


class ImageQuery(ActivityChoices, EventsQuery):
    pass


class RatioQuery(RatioChoices, EventsQuery):
    pass


class JobChoices(Accepting):
    min_probability: Probability | None = None
    isotope: str | None = Field(None, max_length=40, description="By default the acquisition's own.")


class ImageJob(ActivityChoices, JobChoices):
    pass


class RatioJob(RatioChoices, JobChoices):
    pass


class QuickQuery(Strict):
    quick: bool | None = Field(None, description="The histogram of what has come so far, with no correction.")
    photons: int = Field(3, ge=2, le=3)
    voxel_mm: Length = 4
    fov_mm: str = Field("auto", max_length=100, description="X,Y,Z, or auto")
    centre_mm: str = Field("0,0,0", max_length=100, description="X,Y,Z")
    smooth_fwhm_mm: float = Field(0, ge=0, le=100)


class OpenQuery(ReconstructQuery):
    name: str = Field("", max_length=200, description="To list it under.")
    key: str = Field("", max_length=200, description="Any text by which its sender finds it again.")
    most_pairs: int | None = Field(
        None, ge=1, le=32_000_000, description="By default 2 million, or 10 for each triple."
    )


Phantom = Literal["point", "two-points", "sphere-in-cylinder", "hot-rods"]


class ScanQuery(ScannerQuery):
    phantom: Phantom = "sphere-in-cylinder"
    activity_mbq: float = Field(10, ge=0, le=1e4)
    seconds: float = Field(0.01, ge=1e-6, le=1e3)
    three_photon_fraction: Share = DEFAULT_FRACTION
    intrinsic_mbq: float | None = Field(None, ge=0, le=1e4)
    isotope: str | None = Field(None, max_length=40)
    lifetime_ps: float | None = Field(None, ge=0, le=150_000, description="Of ortho-positronium, with an isotope.")
    truth: bool = True
    crystal_ids: bool = Field(False, description="Give each single's crystal id in place of its position.")
    seed: int = Field(0, ge=0, lt=2**63)


class SimulateQuery(ScannerQuery):
    n: int = Field(10_000, ge=1, description="Registered triples.")
    phantom: Phantom = "point"
    seed: int = Field(0, ge=0, lt=2**63)
    accidental: Share = 0
    two_photon: Share = 0
    scattered: Share = 0


class Sorting(BaseModel):
    singles: int
    duration_s: float
    accidentals: float = Field(description="Among the good triples, as the delayed windows estimate.")
    rejected: dict[str, int] = Field(description="Candidates, by the first rule that they broke.")


class FindingAnswer(BaseModel):
    code: str
    outcome: Literal["corrected", "refused", "harmless"] = Field(description="Refused only for what it would spoil.")
    text: str
    advice: str
    values: dict[str, Any]
    accepted: bool
    inherited: bool = Field(description="The input was stored with it.")


class Provenance(BaseModel):
    backend: str
    scanner: ShownScanner
    version: str
    method: str
    rows_read: int
    left_out: dict[str, int] = Field(description="Rows that formed no triple, by reason.")
    counts: dict[str, int] = Field(description="Vertices by the name of their status.")
    warnings: list[str] = Field(description="What looks wrong.")
    notes: list[str] = Field(description="What was done, as a matter of routine.")
    findings: list[FindingAnswer] = Field(description="The warnings and notes, each with its code.")
    median_chi2: float | None = Field(description="20 stands for 20 or more.")
    selection: dict[str, float] | None = Field(description="The limits of the standard selection, if it was used.")
    sorting: Sorting | None = Field(description="If singles went through the sorter.")


class VertexBatch(Provenance):
    """One result per event, in order. Where there is no vertex, the numbers are null."""

    position_mm: list[Triple]
    time_ps: list[float | None]
    covariance_mm2: list[Matrix]
    chi2: list[float | None]
    status: list[int] = Field(description="0 is a good vertex.")
    labels: dict[str, list[float | str | None]] = Field(description="A table's ids and true vertices.")


class Chi2Histogram(BaseModel):
    edges: list[float]
    counts: list[int]
    expected: list[float] = Field(description="If all were true triples.")
    above: int


class ImageAnswer(Provenance):
    shape: list[int]
    events_used: int
    mean_error_mm: float | None
    chi2_histogram: Chi2Histogram
    events_per_second: float | None = Field(description="Reading and fitting; null if vertices were sent.")
    image_seconds: float
    nifti_gz_base64: str
    dicom_zip_base64: str | None = Field(None, description="If it was asked for. It holds the patient's details.")
    view: dict[str, Any] | None = Field(description="The volumes, for a viewer: as ndjson, or of an acquisition.")
    png_base64: str


class RegionAnswer(BaseModel):
    label: int
    fraction: float | None
    sigma: float | None
    clean_triples: float
    map_shift_error: float | None = Field(None, description="About what a 2 mm shift of the map would change.")


class RatioAnswer(ImageAnswer):
    sigma_nifti_gz_base64: str
    activity_nifti_gz_base64: str
    regions_csv_base64: str
    regions: list[RegionAnswer]


class QuickAnswer(BaseModel):
    shape: list[int]
    events_used: int
    next_batch: int = Field(description="The image holds all batches before it.")
    view: dict[str, Any]


class JobStatus(BaseModel):
    state: Literal["queued", "running", "done", "failed"]
    step: str | None = None
    share: float | None = Field(default=None, description="Of that step.")
    seconds: float | None = Field(default=None, description="Since it was started.")
    error: str | None = None


class Received(BaseModel):
    next_batch: int = 0
    rows_received: int = Field(0, description="Singles, hits or triples.")
    bytes_received: int = Field(0, description="Of a file that comes in parts.")
    last_digest: str = Field("", description="Of the last batch: its length, and a checksum of its ends.")
    triples: int = 0
    is_closed: bool = False


class BatchAnswer(Received):
    was_repeat: bool


class AcquisitionSummary(Received):
    id: str
    name: str = ""
    opened_at: str = ""
    changed_at: str = ""
    bytes_on_disk: int
    is_kept_whole: bool = Field(False, description="Its file cannot be read in parts, and is read when it is closed.")
    error: str | None = Field(None, description="Why it cannot be read.")


class AcquisitionList(BaseModel):
    acquisitions: list[AcquisitionSummary]
    max_acquisitions: int
    max_data_bytes: int
    max_body_bytes: int


class AcquisitionAnswer(AcquisitionSummary, Provenance):
    account: dict[str, Any] = Field(description="The fields of the library's account.")
    chi2_histogram: Chi2Histogram
    history: list[list[float]] = Field(description="Rows of the scan's seconds, and its singles and triples by then.")
    maps: list[str]
    jobs: dict[str, JobStatus]


class Health(BaseModel):
    status: Literal["ok", "degraded", "failed"]
    backend: str
    detail: str
    cuda_fault: str | None
    version: str


class Scanners(BaseModel):
    default: ShownScanner
    presets: dict[str, ShownScanner]


class Problem(BaseModel):
    code: str
    message: str
    field: str | None
    finding: str | None = Field(None, description="The code that accept takes, if a finding refused the result.")
    request_id: str


class ErrorAnswer(BaseModel):
    error: Problem
