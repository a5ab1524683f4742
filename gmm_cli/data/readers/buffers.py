"""Arrow's arrays as numpy's, through their buffers: Arrow's own conversions import pandas."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gmm_cli.core.arrays import Ints
from gmm_cli.data.readers.streams import decode


def copy_into(target: NDArray[Any], column: Any, dtype: DTypeLike, missing: float) -> None:
    """Copies a chunked array of fixed-width values to the start of `target`."""
    start = 0
    for chunk in column.chunks:
        if not len(chunk):
            continue
        validity, data = chunk.buffers()[:2]
        part, end = target[start : start + len(chunk)], chunk.offset + len(chunk)
        part[:] = np.frombuffer(data, dtype, end)[chunk.offset :]
        if chunk.null_count:
            bits = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")
            part[bits[chunk.offset :] == 0] = missing
        start += len(chunk)


def codes_and_cells(column: Any) -> tuple[Ints, list[str]]:
    """Of a chunked array of dictionary-encoded bytes with 32-bit codes."""
    column = column.unify_dictionaries()
    codes = np.empty(len(column), np.int32)
    copy_into(codes, column, np.int32, -1)
    cells = column.chunk(0).dictionary.to_pylist() if column.num_chunks else []
    return codes, list(map(decode, cells))
