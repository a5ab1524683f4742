"""A panel's terms, with the default instruments filled in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gmm_cli.core.errors import Fault, Key, listed
from gmm_cli.core.notes import Notes
from gmm_cli.data.sample.sample import Sample
from gmm_cli.data.sample.scope import Scope
from gmm_cli.expr.terms import Term
from gmm_cli.expr.tree import Node, call, lag, walk
from gmm_cli.templates.arellano_bond.section import GmmInstrument, PanelSpec

_FIRST_LAGS = {"endogenous": "2..", "predetermined": "1.."}


@dataclass(frozen=True)
class Group:
    """The GMM-style instruments that come from one variable."""

    term: Term
    first: int
    last: int | None
    collapse: bool
    in_transformed: bool
    in_levels: bool

    @property
    def change(self) -> Term:
        node = self.term.node
        return Term(f"diff({self.term.name})", call("-", node, lag(node, 1)), self.term.key)


@dataclass(frozen=True)
class PanelTerms:
    dependent: Term
    regressors: Sequence[Term]
    ordinary: Sequence[tuple[Term, str]]
    """Each ordinary instrument, with the equations that it enters."""
    groups: Sequence[Group]

    @property
    def required(self) -> list[Term]:
        return [self.dependent, *self.regressors, *(term for term, _ in self.ordinary)]

    @property
    def optional(self) -> list[Term]:
        levels = [group.term for group in self.groups if group.in_transformed]
        return levels + [group.change for group in self.groups if group.in_levels]

    def expanded(self, sample: Sample) -> "PanelTerms":
        ordinary = [(new, where) for term, where in self.ordinary for new in sample.expand([term])]
        return replace(self, regressors=sample.expand(self.regressors), ordinary=ordinary)


def unlagged(node: Node) -> tuple[Node, int]:
    """The variable inside any lags, and how far it is lagged."""
    periods = 0
    while node.op == "lag":
        node, periods = node.args[0], periods + node.value
    return node, periods


def _is_built_on(term: Term, variable: Term) -> bool:
    return unlagged(variable.node)[0] in walk([term.node])


def read_terms(spec: PanelSpec, scope: Scope, notes: Notes) -> PanelTerms:
    dependent = scope.term(spec.dependent, ("model", "dependent"))
    regressors = scope.terms(spec.regressors, ("model", "regressors"))
    requests: list[tuple[GmmInstrument, Key]] = [
        (item, ("model", "gmm_instruments", index))
        for index, item in enumerate(spec.gmm_instruments or [])
    ]
    if spec.gmm_instruments is None:
        requests.append((GmmInstrument(variable=spec.dependent), ("model", "dependent")))
    for role, lags in _FIRST_LAGS.items():
        for index, source in enumerate(getattr(spec, role)):
            requests.append((GmmInstrument(variable=source, lags=lags), ("model", role, index)))
    groups = [_group(item, scope.term(item.variable, key), spec) for item, key in requests]
    if spec.instruments is None:
        own = [r for r in regressors if not any(_is_built_on(r, group.term) for group in groups)]
        ordinary = [(term, str(spec.instrument_equations)) for term in own]
        if own:
            names = listed([term.name for term in own])
            notes.remark(f"Taken as strictly exogenous, and so their own instruments: {names}.")
    else:
        ordinary = [
            (
                replace(term, key=("model", "instruments", index)),
                item.equations or spec.instrument_equations,
            )
            for index, item in enumerate(spec.instruments)
            for term in scope.terms([item.variable], ("model", "instruments"))
        ]
    scope.raise_faults()
    terms = PanelTerms(dependent, regressors, ordinary, groups)
    scope.faults += _role_faults(terms)
    _warn_of_invalid_instruments(terms, notes)
    return terms


def _group(item: GmmInstrument, term: Term, spec: PanelSpec) -> Group:
    first, last = item.lag_range
    return Group(
        term,
        first,
        spec.max_lag if last is None else last,
        spec.collapse if item.collapse is None else item.collapse,
        in_transformed=item.equations != "levels",
        in_levels=spec.levels and item.equations != "transformed",
    )


def _role_faults(terms: PanelTerms) -> list[Fault]:
    faults = []
    seen = {terms.dependent.identity}
    for term in terms.regressors:
        if term.identity in seen:
            faults.append(
                Fault(f"'{term.name}' is already in the equation.", "List it once.", term.key)
            )
        seen.add(term.identity)
    for index, group in enumerate(terms.groups):
        name, key = group.term.name, group.term.key
        if group.last is not None and group.last < group.first:
            cause = f"max_lag leaves no lag of {name}, whose lags start at {group.first}."
            faults.append(Fault(cause, "Raise it.", ("model", "max_lag")))
        if key[1] not in _FIRST_LAGS:
            continue
        if not any(_is_built_on(term, group.term) for term in terms.regressors):
            faults.append(Fault(f"'{name}' is in no regressor.", "Add it to 'regressors'.", key))
        if any(other.term.node is group.term.node for other in terms.groups[:index]):
            faults.append(Fault(f"'{name}' already has instruments.", "Give it one role.", key))
    return faults


def _warn_of_invalid_instruments(terms: PanelTerms, notes: Notes) -> None:
    """The dependent variable is correlated with the transformed error up to its first lag."""
    outcome, age = unlagged(terms.dependent.node)
    candidates = [(term, 0) for term, _ in terms.ordinary]
    candidates += [(group.term, group.first) for group in terms.groups]
    for term, first in candidates:
        variable, lagged = unlagged(term.node)
        if variable is outcome and lagged + first - age < 2:
            notes.warn(
                "invalid_instrument",
                f"{term.name} serves as an instrument from lag {first}, where it is correlated "
                f"with the error. Instrument by lags 2 and up of {terms.dependent.name}.",
            )
