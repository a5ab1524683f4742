"""Samples drawn with replacement: of units, of clusters, or of blocks in time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gmm_cli.core.arrays import Array, Ints
from gmm_cli.data.sample.chunk import Chunk, chunk_slices
from gmm_cli.expr.draws import uniform
from gmm_cli.models.equations import Equations
from gmm_cli.models.instruments import Instruments
from gmm_cli.models.model import MomentModel


@dataclass(frozen=True)
class _Picked(Equations):
    """For moments that depend on other rows: computed on `whole`, and only then resampled."""

    inner: Equations
    whole: Array

    def residuals(self, data: Array, theta: Array) -> Array:
        return self.inner.residuals(self.whole, theta)[..., data[0].astype(int)]

    def linearise(self, data: Array, theta: Array) -> tuple[Array, Array]:
        residuals, derivatives = self.inner.linearise(self.whole, theta)
        units = data[0].astype(int)
        return residuals[..., units], derivatives[..., units]

    def instruments(self, data: Array, theta: Array) -> Instruments:
        return self.inner.instruments(self.whole[:, data[0].astype(int)], theta)


@dataclass(frozen=True)
class Resampler:
    """`model` has its moments recentred, and starts at the estimate."""

    model: MomentModel
    kind: str
    seed: int
    block_length: int = 1

    @cached_property
    def _sample(self) -> Chunk:
        return Chunk.join(self.model.chunks.gather("The bootstrap"))

    @cached_property
    def _clusters(self) -> tuple[Ints, Ints]:
        """The units in order of their cluster, and where each cluster begins and the last ends."""
        assert self._sample.labels.clusters is not None
        codes = self._sample.labels.clusters[0]
        order = np.argsort(codes, kind="stable")
        return order, np.append(np.flatnonzero(np.diff(codes[order], prepend=-1)), len(codes))

    def _indices(self, draw: int, count: int, among: int) -> Ints:
        return (uniform(self.seed, self.kind, draw, np.arange(count)) * among).astype(np.intp)

    def __call__(self, draw: int) -> MomentModel:
        sample, n, model = self._sample, len(self._sample), self.model
        if self.kind == "cluster":
            order, borders = self._clusters
            picked = self._indices(draw, len(borders) - 1, len(borders) - 1)
            sizes = np.diff(borders)[picked]
            shifts = np.repeat(borders[picked] - (np.cumsum(sizes) - sizes), sizes)
            units = order[np.arange(len(shifts)) + shifts]
            # A cluster that is drawn twice counts as two.
            codes = np.repeat(np.arange(len(picked)), sizes)
            labels = replace(sample.labels.take(units), clusters=codes[None])
        elif self.kind == "block":
            # Blocks wrap around, so that every row is as likely and the recentring is exact.
            starts = self._indices(draw, -(-n // self.block_length), n)
            units = (starts[:, None] + np.arange(self.block_length)).ravel()[:n] % n
            gaps = np.diff(sample.labels.time, prepend=sample.labels.time[0] - 1)[units]
            labels = replace(sample.labels.take(units), time=np.cumsum(gaps))
        else:
            units = np.sort(self._indices(draw, n, n))
            labels = sample.labels.take(units)
        if model.needs_all_rows:
            picking = replace(model, equations=_Picked(model.equations, sample.data))
            return picking.on([Chunk(units[None].astype(float), labels)])
        pieces = chunk_slices(len(units), len(sample.data))
        return model.on([Chunk(sample.data.take(units[p], axis=1), labels.take(p)) for p in pieces])
