"""What the command line and the service use of the library, beside its public names and its values.

It is not public: it changes when they do.
"""

from . import backends
from .backends.settings import DEFAULT_ITERATIONS, METHODS
from .fit.probability import fit_probability
from .fit.solver import Fit
from .formats.containers.limits import LEAST_EVENT_BYTES, Limits
from .formats.options import ReadOptions
from .formats.schema import event_table, metadata, vertex_table
from .formats.writers.atomic import check_output
from .formats.writers.tables import WRITERS, write_tables
from .imaging.images import IMAGE_METHODS, ImageOptions
from .physics.detector import DEFAULT_THRESHOLD_KEV
from .plots.canvas import METHOD_NAMES
from .workflows.bench import bench
from .workflows.bodies import container_of, npz_bytes, table_bytes
from .workflows.client import ARROW
from .workflows.image_output import image_bytes, image_ending, save_png
from .workflows.images import image_of_reading
from .workflows.reading import Reading
from .workflows.reconstruction import fit_metadata
from .workflows.solving import solved_chunks

__all__ = [
    "ARROW",
    "DEFAULT_ITERATIONS",
    "DEFAULT_THRESHOLD_KEV",
    "IMAGE_METHODS",
    "LEAST_EVENT_BYTES",
    "METHODS",
    "METHOD_NAMES",
    "WRITERS",
    "Fit",
    "ImageOptions",
    "Limits",
    "ReadOptions",
    "Reading",
    "backends",
    "bench",
    "check_output",
    "container_of",
    "event_table",
    "fit_metadata",
    "fit_probability",
    "image_bytes",
    "image_ending",
    "image_of_reading",
    "metadata",
    "npz_bytes",
    "save_png",
    "solved_chunks",
    "table_bytes",
    "vertex_table",
    "write_tables",
]
