"""Before a GPU is trusted, a small batch through each of its kernels is compared with NumPy."""

from typing import TYPE_CHECKING

import numpy as np

from ..physics import detector
from ..physics.decay import three_photons
from ..values.errors import BackendError
from ..values.events import Events
from ..values.scanner import LIGHT_MM_PER_PS, PRESETS, Scanner
from .numpy_backend import NumPy
from .settings import DEFAULT_ITERATIONS, METHODS, Pass, kernel_settings

if TYPE_CHECKING:
    from . import Backend


def _expect(what: str, got: np.ndarray, wanted: np.ndarray, absolute: float, relative: float = 0) -> None:
    # A few ill-conditioned events may differ by rounding; a faulty kernel spoils many.
    close = np.isclose(got, wanted, rtol=relative, atol=absolute, equal_nan=True).reshape(len(got), -1).all(axis=1)
    if close.mean() < 0.98:
        raise BackendError(f"the self-test failed: {what} differs from NumPy's in {(~close).sum()} of {len(close)}")


def _blurred_events(scanner: Scanner, rng: np.random.Generator) -> Events:
    """A few hundred decays around the centre, whose photons end on the ring."""
    direction, energy = three_photons(rng, 1200)
    origin = rng.uniform(-100, 100, (3, 1, 1200))
    enters, flight = detector.enters(scanner, origin, direction)
    time, energy = (
        detector.smear_time(rng, scanner, flight / LIGHT_MM_PER_PS),
        detector.smear_energy(rng, scanner, energy),
    )
    seen = (enters & (energy > detector.DEFAULT_THRESHOLD_KEV)).all(axis=0)
    return Events((origin + flight * direction).T[seen], time.T[seen], energy.T[seen])


def self_test(backend: "Backend") -> None:
    rng = np.random.default_rng(1)
    events = _blurred_events(PRESETS["quadra"], rng)
    for method, clock in [(method, np.float64) for method in METHODS] + [("trio", np.int64)]:
        arrays = events.positions_mm, events.times_ps.astype(clock), events.energies_kev
        settings = kernel_settings(PRESETS["quadra"], DEFAULT_ITERATIONS, arrays[1].dtype)
        got, wanted = (each.vertices(method, settings, arrays, None) for each in (backend, NumPy()))
        _expect(f"{method}'s status", got.status, wanted.status, 0)
        _expect(f"{method}'s position", got.position_mm, wanted.position_mm, 0.1)
        _expect(f"{method}'s time", got.time_ps, wanted.time_ps, 1.5)
        _expect(f"{method}'s chi2", got.chi2, wanted.chi2, 0.02, 0.01)
        _expect(f"{method}'s covariance", got.covariance_mm2, wanted.covariance_mm2, 1, 0.05)

    rows = np.concatenate([rng.uniform(0, 10, (3, 200)), rng.uniform(0.5, 2, (3, 200)), rng.uniform(-1, 1, (3, 200))])
    image, values = rng.uniform(1, 2, (9, 10, 11)).astype(np.float32), np.zeros((2, 200), np.float32)
    back = backend.project(Pass.EM, rows.astype(np.float32), image, values[0], None)
    _expect("the back projection", back, NumPy().project(Pass.EM, rows, image, values[1], None), 1e-4, 0.01)
    _expect("the forward projection", values[0], values[1], 1e-3, 0.01)
