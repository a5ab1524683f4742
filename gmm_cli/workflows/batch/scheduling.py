"""Where independent tasks run. Every command gets its workers here."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from gmm_cli.core.workers import Item, Outcome, Workers
from gmm_cli.parallel.processes import Processes
from gmm_cli.spec.root import Spec
from gmm_cli.workflows.settings import Settings

StandIn = Callable[[Any, str], Any]


@dataclass(frozen=True)
class _Scheduler:
    """Connects only when there is work, so that a failure is that of the model which has it."""

    address: str
    show_progress: bool
    stand_in: StandIn | None

    def map(
        self, task: Callable[[Item], Outcome], items: Sequence[Item], label: str
    ) -> Iterator[Outcome]:
        from gmm_cli.parallel.dask.connection import check_allowed, connect

        check_allowed(self.address, allowed=True)
        client = connect(self.address, 0)

        from gmm_cli.parallel.dask.tasks import Cluster

        return Cluster(client, self.show_progress, self.stand_in).map(task, items, label)


def shared_scheduler(settings: Settings, specs: Sequence[Spec]) -> str | None:
    """The address that all the specs name, if the user allows it."""
    addresses = {spec.data.scheduler for spec in specs}
    return addresses.pop() if settings.allow_scheduler and len(addresses) == 1 else None


def choose_workers(
    settings: Settings,
    specs: Sequence[Spec],
    *,
    heavy: bool = False,
    stand_in: StandIn | None = None,
) -> Workers:
    """Workers for the tasks of `specs`.

    `heavy` says that each task is known to be long. `stand_in(item, cause)` replaces the outcome
    of a task whose worker died; without it, that is an error.
    """
    if address := shared_scheduler(settings, specs):
        return _Scheduler(address, not settings.quiet, stand_in)
    # A user's own code can take its process down, so it is kept out of this one.
    foreign = stand_in is not None and any(getattr(spec.model, "python", None) for spec in specs)
    return Processes(settings.processes, not settings.quiet, heavy or foreign, stand_in)
