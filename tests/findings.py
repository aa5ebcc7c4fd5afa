"""For tests of what the checks find."""

import warnings

from trio_gpu import InputWarning
from trio_gpu.values.codes import KINDS

EVERY_CODE = tuple(KINDS)


def despite(work, *arguments, accept=EVERY_CODE, **options):
    """The result, whatever is found."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return work(*arguments, accept=accept, **options)


def by_code(result):
    """Its findings that are not routine."""
    return {each.code: each for each in getattr(result, "account", result).findings if not each.is_routine}
