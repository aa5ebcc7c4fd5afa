"""An image as NIfTI."""

import gzip
import json
from collections.abc import Sequence

import numpy as np

from ...values.findings import Finding
from ...values.stored_findings import as_stored
from ...version import __version__


def nifti_bytes(
    data: np.ndarray, affine: np.ndarray, content: str, zipped: bool, findings: Sequence[Finding] = ()
) -> bytes:
    import nibabel  # here, as it takes a quarter of a second

    nifti = nibabel.Nifti1Image(data, affine)
    nifti.set_qform(affine, "scanner")
    nifti.set_sform(affine, "scanner")
    nifti.header.set_xyzt_units("mm")
    stored = as_stored(findings)
    remark = "; has warnings" if "warnings" in stored else ""
    nifti.header["descrip"] = f"trio-gpu {__version__} format 1 {content}{remark}"
    if stored:
        comment = nibabel.nifti1.Nifti1Extension("comment", json.dumps(stored).encode())
        nifti.header.extensions.append(comment)
    return gzip.compress(nifti.to_bytes(), 1, mtime=0) if zipped else nifti.to_bytes()
