"""Choosing where the rows are held."""

from gmm_cli.core.errors import SpecError
from gmm_cli.core.notes import Notes
from gmm_cli.data.engine import Engine, MemoryEngine
from gmm_cli.pipeline.context import Context
from gmm_cli.spec.root import Spec


def choose_engine(spec: Spec, context: Context, notes: Notes) -> Engine:
    if context.source is not None:
        return MemoryEngine(context.source, spec.data)
    if spec.data.path is None:
        raise SpecError("The spec names no data.", "Add 'data: FILE', or pass --data.", ("data",))
    from gmm_cli.data.readers.open import open_source

    return MemoryEngine(open_source(spec.data, context.folder, context.opened), spec.data)
