"""Finding the parameters and instruments that a request names."""

from collections.abc import Sequence

from gmm_cli.core.errors import Fault, Key, SpecError, suggest
from gmm_cli.expr.terms import parse_terms


def matching(source: str, names: Sequence[str]) -> list[str]:
    """The `names` that an item of a list stands for: one, or those of a list form such as factor().

    Dummies and lags that the model has dropped are passed over.
    """
    for spelling in (source, source.strip("`"), "".join(source.replace("`", "").split())):
        if spelling in names:
            return [spelling]
    try:
        terms = parse_terms(source)
    except SpecError:
        return []
    exact = {term.name for term in terms if not term.is_factor}
    factors = tuple(f"{term.name}[" for term in terms if term.is_factor)
    return [name for name in names if name in exact or name.startswith(factors)]


def resolve(
    sources: Sequence[str], names: Sequence[str], kind: str, key: Key, faults: list[Fault]
) -> list[str]:
    """The distinct names that `sources` stand for. Those that match none join the `faults`."""
    names = [name for name in dict.fromkeys(names) if name]
    found: dict[str, None] = {}
    for index, source in enumerate(sources):
        if not (hits := matching(source, names)):
            fix = suggest(source, names, f"{kind}s") or f"It has no {kind}s."
            faults.append(Fault(f"The model has no {kind} '{source}'.", fix, (*key, index)))
        found |= dict.fromkeys(hits)
    return list(found)
