"""The `euler` template: each asset's pricing error times every instrument."""

from collections.abc import Sequence
from dataclasses import replace

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError
from gmm_cli.core.linalg import inverse_root
from gmm_cli.estimators.weights import Weight
from gmm_cli.expr.tree import ONE, call
from gmm_cli.models.contributions import Contributions
from gmm_cli.models.model import MomentModel
from gmm_cli.spec.euler import EulerSpec
from gmm_cli.spec.model import ParameterSpec
from gmm_cli.templates.euler_checks import check_timing, check_values
from gmm_cli.templates.formulas import Condition, Formulas
from gmm_cli.templates.problem import Inputs, Problem

_STARTS = {"beta": ParameterSpec(start=0.99), "gamma": ParameterSpec(start=1.0)}


def build(spec: EulerSpec, inputs: Inputs) -> Problem:
    scope = inputs.data.scope
    starts = _STARTS | {str(word): start for word, start in spec.start.items()}
    if not spec.returns:
        del starts["beta"]
        inputs.notes.remark("Excess returns do not identify beta, so gamma is the only parameter.")
    formulas = Formulas(inputs, starts, {})
    growth = scope.term(spec.consumption_growth, ("model", "consumption_growth"))
    returns = scope.terms(spec.returns, ("model", "returns"))
    excess = scope.terms(spec.excess_returns, ("model", "excess_returns"))
    instruments = formulas.instruments(spec.instruments, ("model", "instruments"), spec.constant)
    scope.raise_faults()
    check_timing(instruments, [growth, *returns, *excess], inputs.notes)

    marginal = call("^", growth.node, call("negate", formulas.local["gamma"]))
    conditions = [
        Condition(
            asset.name,
            call("-", call("*", call("*", formulas.local["beta"], marginal), asset.node), ONE),
            instruments,
        )
        for asset in returns
    ]
    conditions += [Condition(a.name, call("*", marginal, a.node), instruments) for a in excess]
    problem, design = formulas.problem(conditions, extra=[growth, *returns, *excess])
    model = problem.model
    check_values(model, design, growth, returns, excess, inputs.notes)
    assets = design.rows([*returns, *excess])
    return replace(problem, weights={"hansen_jagannathan": lambda: payoff_weight(model, assets)})


def payoff_weight(model: MomentModel, assets: Sequence[int]) -> Weight:
    """Hansen and Jagannathan's weight: the inverse second moments of returns ⊗ instruments."""

    def second_moments(units: Contributions) -> Array:
        payoffs = units.instruments.expand(units.chunk.data[list(assets)])
        return units.weighted(payoffs) @ payoffs.T

    root = inverse_root(model.fold(model.start, second_moments) / model.counts.units)
    if root is None:
        raise EstimationError(
            "The Hansen-Jagannathan weight cannot be formed: a payoff is a combination of others.",
            "Remove the redundant asset or instrument.",
            ("weighting", "initial"),
        )
    return Weight(root)
