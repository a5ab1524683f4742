"""Choosing where the rows are held."""

from gmm_cli.core.errors import SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.data.engine import Engine, MemoryEngine
from gmm_cli.data.table import Source
from gmm_cli.pipeline.context import Context
from gmm_cli.spec.root import Spec


def choose_engine(spec: Spec, context: Context, notes: Notes) -> Engine:
    if context.source is not None:
        return MemoryEngine(context.source, spec.data)
    if spec.simulation is not None:
        return MemoryEngine(_first_sample(spec, notes), spec.data)
    if spec.data.path is None:
        raise SpecError("The spec names no data.", "Add 'data: FILE', or pass --data.", ("data",))
    from gmm_cli.data.readers.open import open_source

    return MemoryEngine(open_source(spec.data, context.folder, context.opened), spec.data)


def _first_sample(spec: Spec, notes: Notes) -> Source:
    from gmm_cli.data.generated import Generator

    assert spec.simulation is not None
    if spec.data.path is not None:
        cause = "The spec has both a data file and a simulation that makes the data."
        raise SpecError(cause, "Remove one, or pass --set simulation=null.", ("data", "path"))
    notes.remark("The data are the first sample of the simulation; gmm simulate runs them all.")
    return next(Generator(spec.simulation).samples(spec.simulation.sizes[0], range(1)))
