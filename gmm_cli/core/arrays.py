"""Array types. Throughout the package, units (rows or entities) run along the last axis."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Columns: TypeAlias = Mapping[str, Sequence[Any]]
"""A table to export, by the names of its columns."""
