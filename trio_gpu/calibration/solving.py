"""From what was gathered to a calibrated scanner. Each step uses those before it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks.detector import Blocks, lowest_energy_kev
from ..physics.detector import default_window_ps
from ..values.errors import InputError
from ..values.geometry.crystals import CALIBRATION, Crystals
from ..values.scanner import ELECTRON_KEV, Scanner, implied_names
from . import lags
from .coincidences import Groups, shared_photons
from .efficiencies import Efficiencies, dead_time_ns, efficiencies_of
from .gains import relative_gains
from .gathering import Gathered
from .offsets import Alignment, aligned, corrected
from .peaks import Measured
from .scale import Scale, linear_scale, with_curve
from .timing import Timing, timing_of

_WIDTH_BIAS, _POWER_BIAS = 0.05, 0.08  # what tails can add; a stated value within this is kept
_FEWEST_COINCIDENCES = 2000
_FOR_ENERGIES, _FOR_FIRST_OFFSETS = 1_000_000, 300_000  # coincidences


@dataclass(frozen=True)
class Findings:
    """`spectrum` and `flights` are (before, after), for the picture."""

    scale: Scale
    across_per_single: float  # coincidences across the bore
    alignment: Alignment
    timing: Timing | None
    efficiencies: Efficiencies
    threshold_kev: float | None
    dead_time_ns: Measured
    spectrum: tuple[np.ndarray, np.ndarray]
    flights: tuple[np.ndarray, np.ndarray]


def _changed(scanner: Scanner, **changes: Any) -> Scanner:
    values = {each.name: getattr(scanner, each.name) for each in dataclasses.fields(scanner)}
    if changes.get("crystals") and not scanner.crystals:
        values["layout"] = None
    values |= changes
    implied = implied_names(Scanner(crystals=values["crystals"])) if values["crystals"] else []
    return Scanner(**{name: value for name, value in values.items() if name not in implied})


def uncalibrated(scanner: Scanner) -> Scanner:
    """So that its singles are read as they were recorded. A gain of 1 lets them be in any unit."""
    table = scanner.crystals
    if table:
        columns = {name: column for name, column in table.columns.items() if name not in CALIBRATION}
        table = Crystals(columns | {"gain": np.ones(table.count)}, table.notes, table.material)
    return _changed(scanner, crystals=table, energy_curve_kev=None, time_walk_ps=None)


def table_of(scanner: Scanner) -> Crystals:
    if isinstance(scanner.geometry, Crystals):
        return scanner.geometry
    columns, zero = scanner.geometry.as_table(), np.zeros(scanner.geometry.count)
    return Crystals({"hx": zero, "hy": zero, "hz": zero + 1} | columns)


def _all_lags(scale: Scale, doubles: Groups, triples: Groups, scanner: Scanner) -> list[lags.Lags]:
    geometry, eta, doubles, found = scanner.geometry, scale.eta.value, scale.applied(doubles), []
    if scale.has_lutetium:
        found += lags.lutetium_flights(lags.possible_betas(doubles, eta, scale.has_source), geometry, eta)
    if scale.has_source:
        shared = shared_photons(scale.applied(triples), geometry, eta)
        found += [*lags.compton_flights(shared, geometry, eta), *lags.source_pairs(doubles, shared, geometry, eta)]
    return found


def findings_of(gathered: Gathered) -> Findings:
    scanner, crystals = gathered.scanner, table_of(gathered.scanner)
    blocks, block = Blocks(crystals), crystals.block_numbers
    crossing = len(gathered.coincidences().across) if gathered.singles else 0
    if crossing < _FEWEST_COINCIDENCES:
        raise InputError(
            f"the {gathered.singles:,} singles hold {crossing:,} coincidences across the bore, and "
            f"calibration needs at least {_FEWEST_COINCIDENCES:,}; give a longer scan",
            "body",
        )
    efficiencies = efficiencies_of(gathered.by_crystal, crystals, blocks)
    doubles, neighbours, triples = (
        each[~efficiencies.hot[each.crystal].any(axis=0)] for each in gathered.coincidences()
    )
    gathered.spectra[efficiencies.hot] = 0
    some, few = doubles[:_FOR_ENERGIES], doubles[:_FOR_FIRST_OFFSETS]
    linear = linear_scale(some, relative_gains(gathered.spectra, block), scanner)
    if not linear.has_source:  # so that neighbours too hold Lu-176's lines, and no shared photons
        gathered.add_to_spectra(neighbours)
        linear = linear_scale(some, relative_gains(gathered.spectra, block), scanner)

    # Lu-176's lines stand clear only once the clocks agree, and the flights are chosen by those lines.
    rough_lags = _all_lags(
        with_curve(linear, few, triples[: len(few)], scanner, np.inf), few, triples[: len(few)], scanner
    )
    offset_ps = aligned(rough_lags, scanner, block, blocks.centres_mm).offsets.value
    in_time = Groups(some.crystal, some.energy, some.time_ps - offset_ps.astype(np.float32).take(some.crystal))
    scale = with_curve(linear, in_time, triples, scanner, 150 + 4 * scanner.time_sigma_ps)

    all_lags = _all_lags(scale, doubles, triples, scanner)
    alignment = aligned(all_lags, scanner, block, blocks.centres_mm, offset_ps, scale.applied(neighbours))
    raw_flights = [each[:_FOR_FIRST_OFFSETS] for each in all_lags if each.is_flight]
    flights = [corrected(each, alignment.offsets.value, alignment.walk) for each in raw_flights]

    crystal, energy, time_ps = gathered.first_singles()
    sound = ~efficiencies.hot[crystal]
    threshold_kev = lowest_energy_kev(scale.in_kev(crystal[sound], energy[sound]))
    dead_time = dead_time_ns(block[crystal[sound]], time_ps[sound], default_window_ps(scanner))

    spectrum = few.energy.ravel() / np.float32(np.median(scale.gains.value)), scale.applied(few).energy.ravel()
    before, after = (np.concatenate([each.lag_ps for each in stage]) for stage in (raw_flights, flights))
    timing = timing_of(flights, scanner)
    measured = alignment, timing, efficiencies, threshold_kev, dead_time
    return Findings(scale, len(doubles) / gathered.timed_singles, *measured, spectrum, (before, after))


def next_scans_eta(scale: Scale) -> Measured:
    """A gain that was fitted to these very singles makes them look sharper than the next scan's will be."""
    blur = 2 * ELECTRON_KEV * float(np.median(scale.gains.error)) ** 2
    return Measured(math.sqrt(scale.eta.value**2 + blur), scale.eta.error)


def calibrated(stated: Scanner, found: Findings) -> Scanner:
    """A stated value stays unless the data differ from it. A gapless ring stays one if its crystals are all alike."""
    values: dict[str, Any] = {"energy_curve_kev": found.scale.curve, "time_walk_ps": found.alignment.walk}
    if (eta := next_scans_eta(found.scale)).differs_from(stated.energy_eta, _WIDTH_BIAS * eta.value):
        values["energy_eta"] = round(eta.value, 4)
    if (timing := found.timing) and (
        timing.over_stated.differs_from(1, _WIDTH_BIAS) or timing.power.differs_from(stated.timing_power, _POWER_BIAS)
    ):
        values["crt_ps"] = round(stated.crt_ps * timing.sigma_ps.value / stated.time_sigma_ps, 1)
        values["timing_power"] = round(timing.power.value, 3)
    if found.dead_time_ns.differs_from(stated.dead_time_ns, 0):
        values["dead_time_ns"] = round(found.dead_time_ns.value, 1)
    if found.threshold_kev:
        values["threshold_kev"] = round(found.threshold_kev)
    gain, offset_ps, efficiency = found.scale.gains.value, found.alignment.offsets.value, found.efficiencies.found.value
    if isinstance(stated.geometry, Crystals) or (gain != 1).any() or offset_ps.any() or (efficiency != 1).any():
        columns = {"gain": gain, "offset_ps": offset_ps, "efficiency": efficiency * stated.packing_fraction}
        values["crystals"] = Crystals(table_of(stated).columns | columns)
    values["assumed"] = ["crt_ps"] if found.timing is None and stated.assumed else []
    return _changed(stated, **values)
