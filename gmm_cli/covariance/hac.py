"""Units that are correlated over time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.core.linalg import symmetric
from gmm_cli.core.notes import Notes
from gmm_cli.covariance.bandwidth import BandwidthRule, prewhiten
from gmm_cli.covariance.base import MomentCovariance, Series, SumOfProducts
from gmm_cli.covariance.kernels import KERNELS
from gmm_cli.covariance.smoothing import kernel_product
from gmm_cli.covariance.thinning import MOST_STRIDE, joined, spread
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.data.sample.labels import Labels
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel

if TYPE_CHECKING:
    from gmm_cli.covariance.section import CovarianceSpec

# Kernels that reach no further are summed chunk by chunk; longer ones see the whole series.
_CHUNKED_REACH = 128
_LONG_SERIES = 4096
_RULE_NAMES = {
    "auto": "unit-free Andrews",
    "andrews": "Andrews",
    "newey_west": "Newey-West",
    "r_gmm": "R gmm",
}


class _Stretch(NamedTuple):
    """The sum within a run of units, and the units at its ends that can pair with neighbours."""

    total: Array
    head: Chunk
    tail: Chunk


@dataclass(frozen=True)
class Hac(SumOfProducts):
    """`bandwidth` is None until `tuned` has applied the `rule`."""

    kernel: str = "bartlett"
    bandwidth: float | None = None
    rule: str | None = None

    @property
    def chosen_bandwidth(self) -> float | None:
        return self.bandwidth

    @property
    def loses_levels(self) -> bool:
        return True

    def describe(self, model: MomentModel) -> str:
        rule = f" by the {_RULE_NAMES[self.rule]} rule" if self.rule else ""
        return f"HAC, {KERNELS[self.kernel].title} kernel, bandwidth {self.bandwidth:.6g}{rule}"

    def tuned(self, model: MomentModel, theta: Array, prewhitened: bool = False) -> "Hac":
        if self.bandwidth is not None or self.rule is None:
            return self
        rule = BandwidthRule(self.rule, KERNELS[self.kernel], model.counts.units, prewhitened)
        basis = model.basis
        if self.rule == "r_gmm" and model.iv is not None and len(model.moments) > 1:
            basis = model.to_named[[moment.name != "const" for moment in model.moments]]

        def sums(series: Chunk) -> Array:
            return rule.sums(series if basis is None else Chunk(basis @ series.data, series.labels))

        if prewhitened:
            total = sums(self.prewhitened(model, theta)[0])
        else:
            total = _over_pairs(model, theta, self._moments(model, theta), rule.reach, sums)
        return replace(self, bandwidth=rule.bandwidth(total))

    def _moments(self, model: MomentModel, theta: Array) -> Series:
        return self.centred(model, theta, Contributions.values)

    def prewhitened(self, model: MomentModel, theta: Array) -> tuple[Chunk, Array]:
        return prewhiten(_whole_series(model, theta, self._moments(model, theta), "Prewhitening"))

    def smooth(self, series: Chunk, split: int | None = None) -> Array:
        assert self.bandwidth is not None, "call tuned() first"
        return kernel_product(series, KERNELS[self.kernel], self.bandwidth, split)

    def _stride(self, model: MomentModel) -> int:
        """The step of a grid that samples the kernel twice as often as its band requires."""
        band = KERNELS[self.kernel].band
        if not band or not self.bandwidth or model.counts.units < _LONG_SERIES:
            return 1
        is_dense = model.chunks.fold(
            lambda c: c.labels.entity is None and np.ptp(c.labels.time) < 4 * len(c), min
        )
        return min(int(self.bandwidth * math.pi / (2 * band)), MOST_STRIDE) if is_dense else 1

    def total(self, model: MomentModel, theta: Array, series: Series, split: int | None) -> Array:
        assert self.bandwidth is not None, "call tuned() first"
        reach, kernel = math.floor(self.bandwidth), KERNELS[self.kernel]
        if (stride := self._stride(model)) > 1:
            runs = model.fold(theta, lambda units: spread(series(units), units.labels.time, stride))
            grid = joined(runs)
            times = np.arange(grid.shape[1])
            coarse = Chunk(grid, Labels(times, times))
            return kernel_product(coarse, kernel, self.bandwidth / stride, split)
        if not kernel.is_finite or (reach > _CHUNKED_REACH and model.chunks.in_memory):
            whole = _whole_series(model, theta, series, f"The {kernel.title} kernel")
            return self.smooth(whole, split)
        return _over_pairs(model, theta, series, reach, lambda chunk: self.smooth(chunk, split))


@dataclass(frozen=True)
class PrewhitenedHac(MomentCovariance):
    """Andrews and Monahan (1992)."""

    hac: Hac = Hac()

    @property
    def chosen_bandwidth(self) -> float | None:
        return self.hac.bandwidth

    @property
    def loses_levels(self) -> bool:
        return self.hac.loses_levels

    def describe(self, model: MomentModel) -> str:
        return f"{self.hac.describe(model)}, prewhitened by a VAR(1)"

    def tuned(self, model: MomentModel, theta: Array) -> "PrewhitenedHac":
        return replace(self, hac=self.hac.tuned(model, theta, prewhitened=True))

    def matrix(self, model: MomentModel, theta: Array) -> Array:
        hac = replace(self.hac, center=self.center)
        residuals, recolour = hac.prewhitened(model, theta)
        return symmetric(recolour @ hac.smooth(residuals) @ recolour.T) / hac.divisor(model)


@dataclass(frozen=True)
class Rechosen(MomentCovariance):
    """As in R's gmm, the bandwidth is chosen again wherever S is evaluated."""

    untuned: MomentCovariance = Hac()
    first: MomentCovariance = Hac()
    """With the first step's bandwidth, which is the one reported."""

    @property
    def unstructured(self) -> MomentCovariance:
        return self.first

    @property
    def chosen_bandwidth(self) -> float | None:
        return self.first.chosen_bandwidth

    @property
    def loses_levels(self) -> bool:
        return self.first.loses_levels

    def describe(self, model: MomentModel) -> str:
        return f"{self.first.describe(model)}, and chosen again at each later step"

    def tuned(self, model: MomentModel, theta: Array) -> "Rechosen":
        return replace(self, first=self.first.tuned(model, theta))

    def matrix(self, model: MomentModel, theta: Array) -> Array:
        return self.untuned.tuned(model, theta).matrix(model, theta)


def build(spec: "CovarianceSpec", model: MomentModel, notes: Notes) -> MomentCovariance:
    if spec.prewhiten or not KERNELS[spec.kernel or "bartlett"].is_finite:
        model.chunks.gather("Prewhitening" if spec.prewhiten else "A kernel that uses every lag")
    return configured(Hac(), spec)


def configured(blank: Hac, spec: "CovarianceSpec") -> MomentCovariance:
    """With the spec's kernel, bandwidth and prewhitening."""
    hac = replace(blank, center=spec.center, kernel=spec.kernel or "bartlett")
    if spec.lags is not None:
        hac = replace(hac, bandwidth=KERNELS[hac.kernel].bandwidth_for(spec.lags))
    elif isinstance(spec.bandwidth, float):
        hac = replace(hac, bandwidth=spec.bandwidth)
    else:
        hac = replace(hac, rule=spec.bandwidth or "auto")
    whole = PrewhitenedHac(spec.center, hac) if spec.prewhiten else hac
    return Rechosen(spec.center, whole, whole) if spec.bandwidth == "r_gmm" else whole


def _whole_series(model: MomentModel, theta: Array, series: Series, purpose: str) -> Chunk:
    model.chunks.gather(purpose)
    return Chunk.join(model.fold(theta, lambda units: [Chunk(series(units), units.labels)]))


def _over_pairs(
    model: MomentModel, theta: Array, series: Series, reach: int, sums: Callable[[Chunk], Array]
) -> Array:
    """`sums` over pairs of units at most `reach` apart, as if the series were in one piece."""

    def head(chunk: Chunk) -> Chunk:
        return chunk.take(np.arange(min(reach, len(chunk))))

    def tail(chunk: Chunk) -> Chunk:
        return chunk.take(np.arange(max(len(chunk) - reach, 0), len(chunk)))

    def step(units: Contributions) -> _Stretch:
        chunk = Chunk(series(units), units.labels)
        return _Stretch(sums(chunk), head(chunk), tail(chunk))

    def merge(a: _Stretch, b: _Stretch) -> _Stretch:
        across = sums(Chunk.join([a.tail, b.head])) - sums(a.tail) - sums(b.head)
        ends = head(Chunk.join([a.head, b.head])), tail(Chunk.join([a.tail, b.tail]))
        return _Stretch(a.total + b.total + across, *ends)

    return model.fold(theta, step, merge).total
