"""Looking for other minima than the one that the user's start leads to."""

import random
from collections.abc import Callable, Iterator

import numpy as np

from gmm_cli.core.arrays import Array
from gmm_cli.covariance.base import natural_scale
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.estimators.search.newton import Objective, Point, minimise
from gmm_cli.estimators.search.section import OptimizerSpec
from gmm_cli.models.model import MomentModel

_SCREENING_UNITS = 2048
_SCREENING_STEPS = 60
_MOST_CANDIDATES = 3


def other_basins(
    model: MomentModel,
    objective_of: Callable[[MomentModel], Objective],
    known: Array | None,
    options: OptimizerSpec,
) -> list[Array]:
    """Rough minima, lowest first, apart from the `known` one. Large samples are thinned first."""
    if options.starts == 1:
        return []
    sketch = _thinned(model)
    objective = objective_of(sketch)
    found: list[Point] = []
    starts = _dispersed(sketch, model.start if known is None else known, options)
    for start in starts if known is None else (known, *starts):
        point = minimise(objective, start, model.bounds, _SCREENING_STEPS, tolerance=1e-6).point
        is_known = start is known
        if is_known or (point.is_finite and not any(is_same(point, other) for other in found)):
            found.append(point)
    others = sorted(found[known is not None :], key=lambda point: point.value)
    return [point.theta for point in others[:_MOST_CANDIDATES]]


def is_same(point: Point, other: Point) -> bool:
    gap = point.theta - other.theta
    is_close = np.allclose(point.theta, other.theta, rtol=1e-6, atol=0)
    return bool(is_close or abs(gap @ other.curvature @ gap) <= 1e-3 * other.size)


def _thinned(model: MomentModel) -> MomentModel:
    stride = model.counts.units // max(_SCREENING_UNITS, 20 * len(model.moments))
    if stride < 2 or model.needs_all_rows:
        return model
    pieces = model.chunks.fold(lambda chunk: [chunk.take(np.arange(0, len(chunk), stride))])
    return model.on([Chunk.join(pieces)])


def _dispersed(model: MomentModel, centre: Array, options: OptimizerSpec) -> Iterator[Array]:
    """Seeded draws around `centre`, each parameter on its own scale, near and far in turn."""
    generator = random.Random(options.seed)
    lower, upper = model.bounds
    scale = natural_scale(model, centre)
    for index in range(options.starts - 1):
        spread = (scale, 3 * scale, np.maximum(scale, np.abs(centre)))[index % 3]
        draw = centre + spread * np.array([generator.gauss() for _ in centre])
        inside = np.clip(draw, lower, upper)
        yield np.where(inside == draw, draw, centre + generator.random() * (inside - centre))
