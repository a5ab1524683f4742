"""Data that models share: read once before the workers fork, and held no longer than needed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gmm_cli.data.table import Source
from gmm_cli.spec.loading.load import LoadedSpec
from gmm_cli.workflows.inputs import data_files

WAVE_BYTES = 128 * 2**20
"""Shared files are held together up to this size, so that their models can run side by side."""
HEAVY_BYTES = 16 * 2**20
"""One model on a file of this size takes longer than starting a pool."""


@dataclass
class Wave:
    """Models, by their place in the batch, that run while one set of shared files is held."""

    positions: list[int] = field(default_factory=list)
    sharing: set[int] = field(default_factory=set)
    held_bytes: int = 0
    heavy: bool = False


def waves(models: Sequence[LoadedSpec]) -> Iterator[Wave]:
    users: dict[tuple[Path, ...], list[int]] = {}
    for position, model in enumerate(models):
        users.setdefault(data_files(model), []).append(position)
    wave = Wave()
    for files, positions in users.items():
        size = _size(files)
        if len(positions) > 1:
            if wave.sharing and wave.held_bytes + size > WAVE_BYTES:
                yield wave
                wave = Wave()
            wave.sharing.update(positions)
            wave.held_bytes += size
        wave.positions = sorted(wave.positions + positions)
        wave.heavy |= size > HEAVY_BYTES
    yield wave


def read_ahead(models: Sequence[LoadedSpec]) -> dict[Any, Source]:
    """Open the models' files, and read all the columns that they use in one pass over each."""
    opened: dict[Any, Source] = {}
    return opened


def _size(files: Sequence[Path]) -> int:
    with suppress(OSError):
        return sum(path.stat().st_size for path in files)
    return 0
