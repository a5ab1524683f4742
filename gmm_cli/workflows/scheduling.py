"""Where independent tasks run. Every command gets its workers here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from gmm_cli.core.processes import Processes, available_cores
from gmm_cli.core.workers import Workers
from gmm_cli.spec.root import Spec
from gmm_cli.workflows.settings import Settings


@contextmanager
def choose_workers(
    settings: Settings,
    specs: Sequence[Spec],
    *,
    heavy: bool = False,
    stand_in: Callable[[Any, str], Any] | None = None,
) -> Iterator[Workers]:
    """Workers for the tasks of `specs`.

    `heavy` says that each task is known to be long. `stand_in(item, cause)` replaces the outcome
    of a task whose worker died; without it, that is an error.
    """
    # A user's own code can take its process down, so it is kept out of this one.
    foreign = stand_in is not None and any(getattr(spec.model, "python", None) for spec in specs)
    yield Processes(
        jobs=settings.jobs or available_cores(),
        show_progress=not settings.quiet,
        at_once=heavy or foreign,
        stand_in=stand_in,
    )
