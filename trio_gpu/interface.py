"""What the command line and the service use of the library, beside its public names and its values.

It is not public: it changes when they do.
"""

from . import backends
from .acquisitions.record import Opening, Summary
from .acquisitions.snapshot import Snapshot, is_acquisition
from .acquisitions.store import Store
from .backends.settings import DEFAULT_ITERATIONS, METHODS
from .fit.probability import fit_probability
from .fit.solver import Fit
from .formats.containers.limits import LEAST_EVENT_BYTES, Limits
from .formats.containers.opening import SERVED
from .formats.options import ReadOptions
from .formats.scanners import ScannerFile, files_read, scanner_in
from .formats.schema import event_table, metadata, scanner_of, vertex_table
from .formats.volumes import read_volume
from .formats.writers.atomic import check_output, remove_partials, sync_folder, whole_file
from .formats.writers.nifti import nifti_bytes
from .formats.writers.tables import WRITERS, write_tables
from .imaging.options import IMAGE_METHODS, ImageOptions
from .inputs.opening import Input, Opener
from .inputs.reader import Reader
from .physics.detector import threshold_for
from .plots.canvas import METHOD_NAMES
from .plots.event import typical_event
from .workflows.acquisitions import Acquisition, open_acquisition
from .workflows.bench import bench
from .workflows.bodies import container_of, joined_vertices, npz_bytes, table_bytes, table_pieces
from .workflows.connection import ARROW
from .workflows.event_files import events_of
from .workflows.image_output import (
    FRAMES,
    NIFTI_ENDINGS,
    beside,
    check_dicom_output,
    check_frame,
    dicom_zip,
    image_bytes,
    image_ending,
    save_png,
)
from .workflows.images import ImageInput
from .workflows.maps import as_body
from .workflows.pipeline import Pipeline
from .workflows.quick_images import QuickImage
from .workflows.ratios import RATIO_DEFAULTS, ratio_of_reader, ratio_outputs, ratio_png, region_table
from .workflows.scanner_output import description, save_scanner
from .workflows.scans import DEFAULT_FRACTION

__all__ = [
    "ARROW",
    "DEFAULT_FRACTION",
    "DEFAULT_ITERATIONS",
    "FRAMES",
    "IMAGE_METHODS",
    "LEAST_EVENT_BYTES",
    "METHODS",
    "METHOD_NAMES",
    "NIFTI_ENDINGS",
    "RATIO_DEFAULTS",
    "SERVED",
    "WRITERS",
    "Acquisition",
    "Fit",
    "ImageInput",
    "ImageOptions",
    "Input",
    "Limits",
    "Opener",
    "Opening",
    "Pipeline",
    "QuickImage",
    "ReadOptions",
    "Reader",
    "ScannerFile",
    "Snapshot",
    "Store",
    "Summary",
    "as_body",
    "backends",
    "bench",
    "beside",
    "check_dicom_output",
    "check_frame",
    "check_output",
    "container_of",
    "description",
    "dicom_zip",
    "event_table",
    "events_of",
    "files_read",
    "fit_probability",
    "image_bytes",
    "image_ending",
    "is_acquisition",
    "joined_vertices",
    "metadata",
    "nifti_bytes",
    "npz_bytes",
    "open_acquisition",
    "ratio_of_reader",
    "ratio_outputs",
    "ratio_png",
    "read_volume",
    "region_table",
    "remove_partials",
    "save_png",
    "save_scanner",
    "scanner_in",
    "scanner_of",
    "sync_folder",
    "table_bytes",
    "table_pieces",
    "threshold_for",
    "typical_event",
    "vertex_table",
    "whole_file",
    "write_tables",
]
