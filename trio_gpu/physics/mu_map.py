"""Whether a mu-map's values can be in 1/cm at 511 keV."""

from dataclasses import replace

import numpy as np

from ..values.errors import InputError
from ..values.volume import Volume

WATER_PER_CM = 0.096  # at 511 keV
_USUAL_PER_CM = (0.018, 0.7)  # from under lung's to steel's
_CONSOLE_FACTOR, _CONSOLE_TISSUE = 10_000, (800, 1020)  # PET/MR consoles store whole numbers of 1e-4/cm
_GUESSES = {0.018: "1/mm", 3: "g/cm3", 70: "1/m", 300: "1/cm times 1,000", np.inf: "1/cm times 10,000, or a CT's"}


def typical_per_cm(mu_map: Volume) -> float:
    """The median of what is not air or the map's empty corners."""
    values = mu_map.data.reshape(-1)
    positive = values[values > 1e-3 * values.max()]
    positive = positive[:: 1 + len(positive) // 1_000_000]
    return float(np.median(positive[positive > 0.2 * np.quantile(positive, 0.9)]))


def checked_mu_map(given: Volume) -> Volume:
    given.check("mu_map")
    least, most = float(given.data.min()), float(given.data.max())
    wanted = "a mu-map is in 1/cm at 511 keV, where water has 0.096"
    if least < -0.02:
        guess = "it looks like a CT in Hounsfield units, so give it as the CT" if least < -100 else wanted
        raise InputError(f"{given.where}: its values go down to {least:.3g}: {guess}", "mu_map")
    typical = typical_per_cm(given) if most > 0 else WATER_PER_CM
    if _CONSOLE_TISSUE[0] < typical < _CONSOLE_TISSUE[1] and np.mean(given.data == 0) > 0.1:
        mended = replace(given, data=given.data / np.float32(_CONSOLE_FACTOR))
        text = f"has the typical value {typical:.0f}, and is taken as 1/cm times 10,000"
        return checked_mu_map(mended.with_finding("map-unit", text))
    if not _USUAL_PER_CM[0] < typical < _USUAL_PER_CM[1]:
        guess = next(unit for below, unit in _GUESSES.items() if typical <= below)
        raise InputError(
            f"{given.where}: its typical value is {typical:.3g}, as if its unit were {guess}; {wanted}", "mu_map"
        )
    if most > 10:
        raise InputError(f"{given.where}: its values go up to {most:.3g}, five times lead's; {wanted}", "mu_map")
    return replace(given, data=np.maximum(given.data, 0, order="C"))
