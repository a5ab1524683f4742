"""From the spec of a dynamic panel to its problem."""

from functools import partial

import numpy as np

from gmm_cli.assembly.problem import Inputs, Problem
from gmm_cli.core.arrays import Columns
from gmm_cli.core.errors import Fault
from gmm_cli.core.result import SampleSummary
from gmm_cli.covariance.base import MomentCovariance
from gmm_cli.data.sample.labels import Labels
from gmm_cli.estimators.fit import Fit
from gmm_cli.models.panel.grid import MASK
from gmm_cli.models.panel.transforms import last_rows
from gmm_cli.templates.arellano_bond.diagnostics import diagnose, full_theta
from gmm_cli.templates.arellano_bond.instruments import period_label
from gmm_cli.templates.arellano_bond.linear_model import Panel, linear_panel
from gmm_cli.templates.arellano_bond.roles import read_terms
from gmm_cli.templates.arellano_bond.section import PanelSpec

_TRANSFORM_NAMES = {
    "difference": "first differences",
    "orthogonal": "forward orthogonal deviations",
    "long_difference": "long differences",
}


def build(spec: PanelSpec, inputs: Inputs) -> Problem:
    data, notes = inputs.data, inputs.notes
    data.scope.faults += _faults(spec, inputs)
    terms = read_terms(spec, data.scope, notes)
    sample = data.select(terms.required, terms.optional)
    panel = linear_panel(spec, terms.expanded(sample), sample, notes)
    if spec.nonlinear_moments or spec.transform == "long_difference":
        from gmm_cli.templates.arellano_bond import extensions

        if spec.nonlinear_moments:
            panel = extensions.with_ahn_schmidt(panel, spec)
        else:
            panel = extensions.with_residual_instruments(panel, spec, notes)
    equations = _TRANSFORM_NAMES[spec.transform] + " and levels" * spec.levels
    notes.remark(f"Equations in {equations}; H is {spec.h.replace('_', ' ')}.")
    return Problem(
        panel.model,
        _summary(panel),
        partial(_entity_keys, panel),
        partial(_residuals, panel, spec),
        dependent=terms.dependent.name,
        title=_title(spec),
        covariance=_iid(panel, spec, inputs) if inputs.covariance.type == "iid" else None,
        diagnostics=[partial(diagnose, panel, spec, inputs.level)],
    )


def _faults(spec: PanelSpec, inputs: Inputs) -> list[Fault]:
    faults = [
        Fault(f"A dynamic panel needs data.{key}.", f"Name the {key} column.", ("data", key))
        for key in ("entity", "time")
        if not getattr(inputs.data.spec, key)
    ]
    kind = inputs.covariance.type
    has_residual_moments = spec.nonlinear_moments or (
        spec.transform == "long_difference" and spec.residual_iterations > 0
    )
    if kind == "hac":
        cause = "'hac' adds nothing here: 'robust' allows any correlation within an entity."
        faults.append(Fault(cause, "Use 'robust' or 'cluster'.", ("covariance",)))
    elif kind == "iid" and has_residual_moments:
        cause = "Moments that multiply two residuals have no 'iid' form."
        faults.append(Fault(cause, "Use 'robust'.", ("covariance",)))
    return faults


def _title(spec: PanelSpec) -> str:
    if spec.nonlinear_moments:
        return "Ahn-Schmidt"
    if spec.transform == "long_difference":
        return "Long differences"
    return "Blundell-Bond system" if spec.levels else "Arellano-Bond"


def _iid(panel: Panel, spec: PanelSpec, inputs: Inputs) -> MomentCovariance:
    from gmm_cli.covariance.panel_iid import PanelIid

    is_orthogonal = spec.transform == "orthogonal"
    if spec.levels or (spec.h == "identity" and not is_orthogonal):
        inputs.notes.warn(
            "iid_misstates_errors",
            "'iid' takes H for the errors' covariance, but "
            + ("level errors hold a fixed effect" if spec.levels else "differences are correlated")
            + ", so standard errors and Sargan's test are off. Use 'robust'.",
        )
    variance = 1.0 if is_orthogonal or spec.h == "identity" else 2.0
    return PanelIid(inputs.covariance.center, equations=panel.equations, error_variance=variance)


def _summary(panel: Panel) -> SampleSummary:
    counts, sample = panel.model.counts, panel.sample
    lost = list(sample.lost)
    if sample.n_obs > counts.observations:
        lost.append({"reason": "the transform", "rows": sample.n_obs - counts.observations})
    return {
        "n_read": sample.n_read,
        "n_obs": counts.observations,
        "n_groups": counts.units,
        "n_clusters": counts.clusters,
        "lost": lost,
    }


def _entity_keys(panel: Panel, fit: Fit) -> Columns:
    labels = Labels.join([chunk.labels for chunk in fit.model.chunks.gather("An export")])
    entity = str(panel.sample.entity)
    return {entity: panel.sample.keys(labels)[entity]}


def _residuals(panel: Panel, spec: PanelSpec, fit: Fit) -> Columns:
    grid, theta = panel.grid, full_theta(panel, spec, fit)
    chunks = fit.model.chunks.gather("Exporting residuals")
    residuals = np.hstack([panel.equations.residuals(chunk.data, theta) for chunk in chunks])
    mask = np.hstack([grid.cube(chunk.data)[MASK] for chunk in chunks])
    entity, equation = np.nonzero(grid.present(mask).T)
    dates = np.concatenate([grid.transform.dates, grid.periods])[equation]
    if spec.transform == "long_difference":
        dates = grid.periods[last_rows(mask).argmax(axis=0)][entity]
    ((column, names),) = _entity_keys(panel, fit).items()
    return {
        column: np.array(names)[entity].tolist(),
        str(panel.sample.time): [period_label(panel.sample.periods, d) for d in dates.tolist()],
        "equation": np.where(equation < grid.n_transformed, spec.transform, "level").tolist(),
        "residual": residuals[equation, entity].tolist(),
    }
