"""Many models in one run. Each ends in a product or a failure, and none stops another."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from gmm_cli.core.errors import EstimationError
from gmm_cli.pipeline.context import Context
from gmm_cli.spec.loading.load import LoadedSpec
from gmm_cli.workflows.failures import Failure, failure_of
from gmm_cli.workflows.scheduling import choose_workers
from gmm_cli.workflows.settings import Settings

Made = TypeVar("Made")
Task = Callable[[LoadedSpec, Context], Made]


def run_models(
    task: Task[Made], models: Sequence[LoadedSpec], settings: Settings
) -> Iterator[Made | Failure]:
    """Yield each model's outcome, in the order of `models`."""
    context = Context(allow_python=settings.allow_python, allow_scheduler=settings.allow_scheduler)
    specs = [model.spec for model in models]
    if len(models) == 1:
        # A lone model gets the workers for its own draws.
        with choose_workers(settings, specs) as workers:
            context = replace(context, workers=workers, show_progress=not settings.quiet)
            outcome = _Guarded(task, context)(models[0])
        yield outcome
        return
    with choose_workers(settings, specs, stand_in=_lost) as workers:
        yield from workers.map(_Guarded(task, context), models, "Models")


@dataclass(frozen=True)
class _Guarded(Generic[Made]):
    task: Task[Made]
    context: Context

    def __call__(self, model: LoadedSpec) -> Made | Failure:
        try:
            # Whatever a user's own code prints must not end up in the JSON.
            with redirect_stdout(sys.stderr):
                return self.task(model, replace(self.context, folder=model.folder))
        except Exception as error:
            return failure_of(error, model)


def _lost(model: LoadedSpec, cause: str) -> Failure:
    return failure_of(EstimationError(cause), model)
