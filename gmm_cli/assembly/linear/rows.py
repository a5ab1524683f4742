"""What is done to one equation's columns before it is estimated: `fixed`, `absorb` and GLS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gmm_cli.assembly.design import Design
from gmm_cli.assembly.linear.equation import EquationTerms
from gmm_cli.assembly.linear.section import IvSpec, OlsSpec
from gmm_cli.assembly.problem import row_counts
from gmm_cli.core.notes import Notes
from gmm_cli.core.parts import Parts
from gmm_cli.data.sample.chunk import Chunk
from gmm_cli.data.sample.sample import Sample
from gmm_cli.data.sample.scope import Scope
from gmm_cli.expr.terms import Term
from gmm_cli.models.model import Counts

if TYPE_CHECKING:
    from gmm_cli.assembly.effects.absorption import Effect
    from gmm_cli.assembly.linear.gls import Gls, VarianceModel


@dataclass(frozen=True)
class Rows:
    terms: EquationTerms
    design: Design
    chunks: Parts[Chunk]
    counts: Counts
    gls: "Gls | None" = None


@dataclass(frozen=True)
class Treatment:
    effects: "Sequence[Effect]"
    variance: "VarianceModel | None"

    @classmethod
    def read(cls, scope: Scope, spec: IvSpec | OlsSpec) -> "Treatment":
        effects, variance = [], None
        if spec.absorb:
            from gmm_cli.assembly.effects.absorption import read_effects

            effects = read_effects(scope, spec.absorb)
        if spec.template == "ols" and (spec.variance or spec.known_variance):
            from gmm_cli.assembly.linear.gls import VarianceModel

            variance = VarianceModel.read(scope, spec)
        return cls(effects, variance)

    @property
    def required(self) -> list[Term]:
        factors = [factor for effect in self.effects for factor in effect.factors]
        return [*factors, *(self.variance.terms if self.variance else ())]

    def apply(
        self, sample: Sample, terms: EquationTerms, fixed: Mapping[str, float], notes: Notes
    ) -> Rows:
        design, counts = Design(terms.columns), row_counts(sample)
        variance = self.variance and self.variance.expanded(sample)
        columns, width = [*design.terms, *(variance.terms if variance else ())], len(design.terms)
        absorption = gls = None
        if self.effects:
            from gmm_cli.assembly.effects.absorption import Absorption

            absorption = Absorption.of(self.effects, sample, columns, counts)
        chunks = absorption.frames if absorption else sample.chunks(columns)
        held = {design.row(t): fixed[t.name] for t in terms.regressors if t.name in fixed}
        if held:
            chunks = _less_fixed_terms(chunks, design.row(terms.dependent), held)
        if absorption:
            chunks, absorbed = absorption.remove(chunks, width, lambda c: c.labels.weights)
            terms = terms.without_absorbed(design, absorbed, fixed, notes)
            counts = absorption.counted(notes)
        if variance:
            free = design.rows([term for term in terms.regressors if term.name not in fixed])
            equation = [*free, design.row(terms.dependent)]
            gls, chunks = variance.with_precision(chunks, equation, counts.units, notes)
            if absorption:
                chunks = absorption.remove(chunks, width, gls.weights)[0]
            chunks = chunks.flat_map(gls.whitened)
        return Rows(terms, design, absorption.finish(chunks) if absorption else chunks, counts, gls)


def _less_fixed_terms(
    chunks: Parts[Chunk], dependent: int, held: Mapping[int, float]
) -> Parts[Chunk]:
    def subtract(chunk: Chunk) -> list[Chunk]:
        data = chunk.data.copy()
        data[dependent] -= list(held.values()) @ data[list(held)]
        return [Chunk(data, chunk.labels)]

    return chunks.flat_map(subtract)
