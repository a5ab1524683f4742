"""The linear moment model of a panel, with empty and dependent columns removed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmm_cli.assembly.design import Design, check_size
from gmm_cli.core.arrays import Array, Mask
from gmm_cli.core.errors import DataError, EstimationError, SpecError, listed
from gmm_cli.core.limits import MAX_PERIODS, require_memory
from gmm_cli.core.linalg import independent_in_gram
from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.data.sample.sample import Sample
from gmm_cli.models.model import Counts, MomentModel, Parameter
from gmm_cli.models.panel.equations import PanelEquations
from gmm_cli.models.panel.grid import MASK, Columns, Grid
from gmm_cli.models.panel.long_difference import from_first_row
from gmm_cli.models.panel.transforms import TRANSFORMS
from gmm_cli.templates.arellano_bond.entities import entity_chunks
from gmm_cli.templates.arellano_bond.instruments import ORDINARY, TIME_EFFECTS, PanelMoment, Plan
from gmm_cli.templates.arellano_bond.roles import Group, PanelTerms
from gmm_cli.templates.arellano_bond.section import PanelSpec


@dataclass(frozen=True)
class Panel:
    """`equations` are the linear ones, also where `model` has been extended beyond them."""

    model: MomentModel
    equations: PanelEquations
    moments: Sequence[PanelMoment]
    terms: PanelTerms
    sample: Sample

    @property
    def grid(self) -> Grid:
        return self.equations.grid


def linear_panel(spec: PanelSpec, terms: PanelTerms, sample: Sample, notes: Notes) -> Panel:
    stored, lagged = Design(terms.required), Design(terms.optional)
    periods = np.array(sorted(sample.periods))
    constant = spec.levels if spec.constant is None else spec.constant
    regressors = Columns([1 + row for row in stored.rows(terms.regressors)], (), constant)
    n_variables = 1 + len(stored.terms) + len(lagged.terms)
    grid = Grid(TRANSFORMS[spec.transform](periods), spec.levels, n_variables, regressors)
    _check_shape(grid, sample)
    chunks = entity_chunks(sample, grid, stored.terms, lagged.terms)
    counts = _counts(grid, chunks, bool(sample.clusters))
    _check_regressors_vary(grid, chunks, terms)
    dummies = _time_dummies(grid, chunks, sample, notes) if spec.time_effects else []
    grid = replace(grid, regressors=replace(regressors, dummies=dummies))
    effects = [f"{sample.time}[{sample.periods[periods[p]]}]" for p in dummies]

    plan = Plan(grid, sample.periods)
    plan.add_ordinary(
        [(term.name, placement, ORDINARY) for term, placement in terms.ordinary]
        + [(name, spec.time_effect_equations, TIME_EFFECTS) for name in effects]
        + [("const", "levels", TIME_EFFECTS)] * constant
    )
    first = 1 + len(stored.terms)
    if spec.transform == "long_difference":
        variables = [first + lagged.row(group.term) for group in terms.groups]
        chunks = _with_initial_lags(chunks, plan, terms.groups, variables)
    else:
        for group in terms.groups:
            if group.in_transformed:
                plan.add_lags(group, first + lagged.row(group.term))
            if group.in_levels:
                plan.add_changes(group, first + lagged.row(group.change))
    ordinary = Columns([1 + stored.row(term) for term, _ in terms.ordinary], dummies, constant)
    names = [term.name for term in terms.regressors] + effects + ["const"] * constant
    equations = PanelEquations(grid, ordinary, plan.pieces, len(plan.moments))
    model = MomentModel(
        equations,
        chunks,
        [Parameter(name) for name in names],
        plan.moments,
        counts,
        is_linear=True,
        singular_fix="Use fewer lags or 'collapse: true'",
    )
    kept = _independent_moments(model, plan.moments, terms.groups, notes)
    equations, moments = replace(equations.keeping(kept), h=spec.h), [plan.moments[j] for j in kept]
    known = model.gram[np.ix_(kept, kept)] if spec.h == "full" else None
    model = replace(model, equations=equations, moments=moments).with_gram(known)
    return Panel(model, equations, moments, terms, sample)


def _check_shape(grid: Grid, sample: Sample) -> None:
    count = len(grid.periods)
    if not 2 <= count <= MAX_PERIODS:
        raise DataError(
            f"{sample.time} takes {count:,} value(s); a dynamic panel needs 2 to {MAX_PERIODS}.",
            "Check data.time. For long series, use the iv template with 'absorb'.",
            ("data", "time"),
        )
    if sample.selections.in_memory:
        entities = sample.summary()["n_groups"] or 0
        patterns = 4 * grid.n_equations**2 * min(entities, 1024) * (sample.n_obs < entities * count)
        require_memory(
            entities * count * grid.n_variables + patterns,
            f"A panel of {entities:,} entities and {count} periods",
            "Set data.engine to dask, or use fewer periods.",
        )


def _counts(grid: Grid, chunks: Parts[Chunk], is_clustered: bool) -> Counts:
    def observations(chunk: Chunk) -> int:
        mask = grid.cube(chunk.data)[MASK]
        return int((mask if grid.levels else grid.transform.present(mask)).sum())

    units, count = chunks.fold(lambda chunk: (len(chunk), observations(chunk)))
    if not is_clustered:
        return Counts(units, count, units)
    ways = chunks.fold(
        lambda chunk: [np.unique(codes) for codes in np.asarray(chunk.labels.clusters)],
        lambda left, right: list(map(np.union1d, left, right)),
    )
    return Counts(units, count, min(map(len, ways)))


def _check_regressors_vary(grid: Grid, chunks: Parts[Chunk], terms: PanelTerms) -> None:
    def varies(chunk: Chunk) -> Mask:
        cube = grid.cube(chunk.data)
        return np.asarray(grid.stack(grid.regressors.values(cube), cube[MASK]).any(axis=(1, 2)))

    flat = [t for t, v in zip(terms.regressors, chunks.fold(varies), strict=False) if not v]
    if flat:
        raise EstimationError(
            f"The rank condition fails: {listed([term.name for term in flat])} does not change "
            "within any entity, so it goes out with the fixed effect.",
            "Remove it, or set 'levels: true'.",
            flat[0].key,
        )


def _time_dummies(grid: Grid, chunks: Parts[Chunk], sample: Sample, notes: Notes) -> list[int]:
    """A dummy for each period with a complete row, less the first and any that a gap isolates."""
    every = Columns((), range(len(grid.periods)))

    def products(chunk: Chunk) -> tuple[Array, Array]:
        cube = grid.cube(chunk.data)
        dummies = grid.stack(every.values(cube), cube[MASK]).reshape(len(every), -1)
        return dummies @ dummies.T, cube[MASK].sum(axis=1)

    gram, rows = chunks.fold(products)
    wanted = np.flatnonzero(rows)[1:]
    latest_first = range(len(wanted))[::-1]
    kept = wanted[independent_in_gram(gram[np.ix_(wanted, wanted)], latest_first)].tolist()
    if bases := [sample.periods[grid.periods[p]] for p in wanted if p not in kept]:
        notes.remark(
            f"No equation links {listed(bases)} to an earlier period, so it has no dummy and "
            "later time effects are measured from it."
        )
    return list(kept)


def _with_initial_lags(
    chunks: Parts[Chunk], plan: Plan, groups: Sequence[Group], variables: Sequence[int]
) -> Parts[Chunk]:
    """Lags count as they do for the entity's first difference."""
    grid, offsets = plan.grid, []
    row = grid.n_variables * len(grid.periods)
    for group in groups:
        last = min(len(grid.periods), len(grid.periods) if group.last is None else group.last)
        offsets.append([1 - lag for lag in range(group.first, last + 1)])
        plan.add_initial_lags(group, row, len(offsets[-1]))
        row += len(offsets[-1])

    def extend(chunk: Chunk) -> list[Chunk]:
        cube = grid.cube(chunk.data)
        rows = [
            from_first_row(cube[variable], cube[MASK], grid.periods, lags)
            for variable, lags in zip(variables, offsets, strict=True)
        ]
        return [Chunk(np.vstack([chunk.data, *rows]), chunk.labels)]

    return chunks.flat_map(extend)


def _independent_moments(
    model: MomentModel, moments: Sequence[PanelMoment], groups: Sequence[Group], notes: Notes
) -> list[int]:
    require_memory(4 * len(moments) ** 2, f"{len(moments):,} instruments", "Use fewer lags.")
    if not np.isfinite(model.gram).all():
        raise DataError("An instrument is too large to be multiplied.", "Rescale it.", ("model",))
    single = [j for j, moment in enumerate(moments) if moment.group == TIME_EFFECTS]
    single += [j for j, moment in enumerate(moments) if moment.group == ORDINARY]
    kept = independent_in_gram(model.gram, single) if moments else []
    check_size(len(kept), ("model", "gmm_instruments"))
    dropped = sorted(set(range(len(moments))) - set(kept))
    for moment in (moments[j] for j in dropped if moments[j].group == ORDINARY):
        message = f"The instrument {moment.name} adds nothing to the others, so it is dropped."
        notes.warn("redundant_instrument", message)
    if dependent := [
        moments[j].name for j in dropped if model.gram[j, j] and moments[j].group != ORDINARY
    ]:
        notes.remark(f"Instrument columns dropped as dependent on others: {listed(dependent, 6)}.")
    for group in groups:
        if not any(moments[j].group == group.term.name for j in kept):
            message = f"{group.term.name} gives no instrument of its own from lag {group.first} on."
            notes.warn("redundant_instrument", message)
    if not kept:
        raise SpecError(
            "The model has no instruments.",
            "List some, start their lags earlier, or use more periods.",
            ("model", "gmm_instruments"),
        )
    return kept
