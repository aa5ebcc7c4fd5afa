"""A progress bar that shows only on a terminal."""

from typing import Any


def progress_bar(show: bool, total: float | None, unit: str, description: str) -> Any:
    from tqdm import tqdm

    scale = total is None or total > 1000
    return tqdm(total=total, unit=unit, desc=description, unit_scale=scale, leave=False, disable=None if show else True)
