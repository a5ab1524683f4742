"""The data of one spec, from which a template selects its sample."""

from collections.abc import Sequence

from gmm_cli.core.errors import DataError, Fault, Key
from gmm_cli.core.notes import Notes
from gmm_cli.data.engine import Engine, Wanted
from gmm_cli.data.sample.sample import Sample, require_columns
from gmm_cli.data.sample.scope import Scope
from gmm_cli.data.sample.screen import REASON_LAGS, Screen
from gmm_cli.data.section import DataSpec
from gmm_cli.expr.terms import Term
from gmm_cli.expr.text import label_columns
from gmm_cli.expr.tree import Node, names_in, walk


class Dataset:
    def __init__(self, engine: Engine, spec: DataSpec, cluster: Sequence[str], notes: Notes):
        self.engine, self.spec, self.notes = engine, spec, notes
        self.scope = scope = Scope(engine.names, engine.label, notes)
        self.entity = scope.column(spec.entity, ("data", "entity")) if spec.entity else None
        self.time = scope.column(spec.time, ("data", "time")) if spec.time else None
        if spec.frequency and not spec.time:
            fault = Fault(
                "'frequency' needs a time column.", "Add data.time.", ("data", "frequency")
            )
            scope.faults.append(fault)
        for column, source in spec.derive.items():
            scope.derive(column, source)
        self._where = scope.term(spec.where, ("data", "where")) if spec.where else None
        self._weights = scope.term(spec.weights, ("data", "weights")) if spec.weights else None
        self._required: list[Term] = []
        self._clusters = [
            scope.label(source, ("covariance", "cluster", index))
            for index, source in enumerate(cluster)
        ]

    def require(self, sources: Sequence[str], key: Key) -> None:
        """Make every sample keep only the rows that have these terms too."""
        self._required += self.scope.terms(sources, key)

    def select(self, required: Sequence[Term], optional: Sequence[Term] = ()) -> Sample:
        """Keep the rows that pass `where` and have every `required` term, and count the rest.

        First raises the faults that the scope has collected. `optional` terms are read as well,
        but may be missing.
        """
        self.scope.raise_faults()
        weights = [self._weights] if self._weights else []
        needed = [*required, *self._required, *weights, *self._clusters]
        used = [*needed, *optional, *([self._where] if self._where else [])]
        loaded = self.engine.load(self._wanted(used), self.notes)
        if loaded.frames.in_memory:
            # Every step of an expression is kept, and every term is copied into the model.
            steps = sum(bool(node.args) for node in walk(term.node for term in used))
            require_columns(steps + len(used), loaded.n_read)
        screen = Screen(self._where, needed, self._weights)
        selections = loaded.frames.flat_map(lambda frame: [screen.apply(frame)])
        n_obs, *counts = selections.fold(lambda selection: selection.counts).tolist()
        lost = list(loaded.lost)
        lost += [{"reason": r, "rows": n} for r, n in zip(screen.reasons, counts, strict=True) if n]
        if n_obs == 0:
            causes = ", ".join(f"{loss['rows']} to {loss['reason']}" for loss in lost)
            is_filtered = any(loss["reason"] == "where" for loss in lost)
            is_lagged = any(loss["reason"] == REASON_LAGS for loss in lost)
            raise DataError(
                f"No rows are left of the {loaded.n_read} in {self.engine.label}"
                + (f": lost {causes}." if lost else "."),
                "Loosen data.where."
                if is_filtered
                else "Check data.time and data.frequency, or use shorter lags."
                if is_lagged
                else "Check the file and these variables.",
                ("data", "where") if is_filtered else ("data",),
            )
        return Sample(
            selections,
            loaded.n_read,
            n_obs,
            lost,
            loaded.periods,
            self._weights,
            self._clusters,
            self.entity,
            self.time,
        )

    def _wanted(self, terms: Sequence[Term]) -> Wanted:
        keys = [column for column in (self.entity, self.time) if column]
        nodes = [term.node for term in terms]
        labels = label_columns(
            (term.node for term in terms if not term.is_factor),
            (term.node for term in terms if term.is_factor),
        )
        columns = list(dict.fromkeys([*keys, *names_in(*nodes)]))
        reach = _reach(nodes)
        return Wanted(columns, frozenset({*keys, *labels}), self.entity, self.time, *reach)


def _reach(roots: Sequence[Node]) -> tuple[int, int]:
    """The longest total lag and lead."""
    reach: dict[Node, tuple[int, int]] = {}
    for node in walk(roots):
        shift = node.value if node.op == "lag" else 0
        reach[node] = (
            max((reach[arg][0] for arg in node.args), default=0) + max(shift, 0),
            max((reach[arg][1] for arg in node.args), default=0) + max(-shift, 0),
        )
    return max((r[0] for r in reach.values()), default=0), max(
        (r[1] for r in reach.values()), default=0
    )
