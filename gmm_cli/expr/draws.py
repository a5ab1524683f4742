"""Random draws that depend only on a seed and on their own address.

A row gets the same draws however the data are cut into parts, and more draws extend fewer.
"""

from collections.abc import Callable
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gmm_cli.core.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# Each from two independent uniforms.
DISTRIBUTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "normal": lambda u, v: np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * v),
    "uniform": lambda u, v: u,
    "exponential": lambda u, v: -np.log(u),
    "logistic": lambda u, v: np.log(u) - np.log1p(-u),
    "gumbel": lambda u, v: -np.log(-np.log(u)),
}


def _advanced(state: NDArray[Any], counter: ArrayLike) -> NDArray[Any]:
    """Output number `counter` of the SplitMix64 generator that starts at `state`."""
    bits = state + (np.asarray(counter).astype(np.uint64) + np.ones(1, np.uint64)) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def draw(distribution: str, seed: int, name: str, *address: ArrayLike) -> Array:
    """A draw for each element of the integer arrays in `address`, which are broadcast."""
    state = np.zeros(1, np.uint64)
    for counter in (seed % 2**64, crc32(name.encode()), *address):
        state = _advanced(state, counter)
    u, v = (((_advanced(state, j) >> np.uint64(12)) + 0.5) / 2**52 for j in range(2))
    return DISTRIBUTIONS[distribution](u, v)
