"""A first-step weight matrix from a file."""

import re
from pathlib import Path

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.encodings import encoding_of
from gmm_cli.core.errors import DataError, EstimationError
from gmm_cli.core.linalg import correlation, symmetric

_KEY = ("weighting", "initial", "file")


def read_weight_root(path: Path, count: int) -> Array:
    """M with M'M equal to the positive semidefinite matrix in the file."""
    scaled, scale = correlation(_read_matrix(path, count))
    values, vectors = np.linalg.eigh(symmetric(scaled))
    # Files hold rounded numbers, so both checks allow for that.
    is_symmetric = np.allclose(scaled, scaled.T, rtol=0, atol=1e-6)
    if not is_symmetric or values[0] < -1e-6 * abs(values[-1]) or values[-1] <= 0:
        flaw = "positive semidefinite" if is_symmetric else "symmetric"
        raise EstimationError(
            f"The weight matrix in {path.name} is not {flaw}.",
            "A weight must be symmetric and positive semidefinite: check its entries.",
            _KEY,
        )
    kept = values > 1e-14 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def _read_matrix(path: Path, count: int) -> Array:
    fix = f"It needs {count} lines of {count} numbers and no header, in the order of gmm validate."
    try:
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {path.name}: {reason}.", "Check the path.", _KEY) from error
    rows = []
    for number, line in enumerate(raw.decode(encoding_of(raw), "replace").splitlines(), 1):
        plain = line.replace(",", ".") if ";" in line else line
        cells = [cell for cell in re.split(r'[,;\s"]+', plain) if cell]
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            row = [np.nan]
        if cells and (len(row) != count or not np.isfinite(row).all()):
            raise DataError(f"{path.name}, line {number}: not {count} numbers.", fix, _KEY)
        rows += [row] if cells else []
    if len(rows) != count:
        raise DataError(f"{path.name} has {len(rows)} lines for {count} moments.", fix, _KEY)
    return np.array(rows)
