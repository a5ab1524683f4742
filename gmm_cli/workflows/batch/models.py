"""Many models in one run. Each ends in a product or a failure, and none stops another."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from gmm_cli.core.errors import EstimationError, GmmError
from gmm_cli.pipeline.context import Context
from gmm_cli.spec.loading.load import LoadedSpec
from gmm_cli.workflows.batch.scheduling import choose_workers, shared_scheduler
from gmm_cli.workflows.batch.sharing import Wave, read_ahead, waves
from gmm_cli.workflows.failures import Failure, failure_of
from gmm_cli.workflows.settings import Settings

Made = TypeVar("Made")
Task = Callable[[LoadedSpec, Context], Made]


def run_models(
    task: Task[Made], models: Sequence[LoadedSpec], settings: Settings
) -> Iterator[Made | Failure]:
    """Yield each model's outcome, in the order of `models`."""
    context = Context(
        allow_python=settings.allow_python,
        allow_scheduler=settings.allow_scheduler,
        jobs=settings.processes,
    )
    if len(models) == 1:
        yield _alone(task, models[0], context, settings)
        return
    early: dict[int, Made | Failure] = {}
    due = 0
    for wave in waves(models):
        outcomes = _run_wave(task, models, wave, replace(context, opened={}), settings)
        for position, outcome in zip(wave.positions, outcomes, strict=True):
            early[position] = outcome
            while due in early:
                yield early.pop(due)
                due += 1


def _run_wave(
    task: Task[Made], models: Sequence[LoadedSpec], wave: Wave, context: Context, settings: Settings
) -> Iterator[Made | Failure]:
    jobs = [_Job(models[position], position in wave.sharing) for position in wave.positions]
    specs = [job.model.spec for job in jobs]
    if wave.is_huge or any(spec.data.engine == "dask" for spec in specs):
        # Each takes all the memory or all the workers.
        yield from (_alone(task, job.model, context, settings, job.shares_data) for job in jobs)
        return
    is_remote = shared_scheduler(settings, specs) is not None
    opened = {} if is_remote else read_ahead([job.model for job in jobs if job.shares_data])
    if is_remote:  # the workers have their own working directory
        jobs = [
            job._replace(model=replace(job.model, folder=job.model.folder.absolute()))
            for job in jobs
        ]
    workers = choose_workers(settings, specs, heavy=wave.is_heavy, stand_in=_lost)
    done = 0
    try:
        for outcome in workers.map(_Runner(task, replace(context, opened=opened)), jobs, "Models"):
            done += 1
            yield outcome
    except GmmError as error:  # the scheduler is out of reach
        yield from (failure_of(error, job.model) for job in jobs[done:])


def _alone(
    task: Task[Made], model: LoadedSpec, context: Context, settings: Settings, shares: bool = False
) -> Made | Failure:
    """A model that runs by itself gets the workers for its own draws."""
    workers = choose_workers(settings, [model.spec])
    context = replace(context, workers=workers, show_progress=not settings.quiet)
    return _Runner(task, context)(_Job(model, shares))


class _Job(NamedTuple):
    model: LoadedSpec
    shares_data: bool


class _Runner(Generic[Made]):
    def __init__(self, task: Task[Made], context: Context) -> None:
        self._task, self._context = task, context

    def __reduce__(self) -> tuple[object, ...]:
        """A worker that is not a fork reads the files itself."""
        return _Runner, (self._task, replace(self._context, opened={}))

    def __call__(self, job: _Job) -> Made | Failure:
        opened = self._context.opened if job.shares_data else {}
        try:
            # Whatever a user's own code prints must not end up in the JSON.
            with redirect_stdout(sys.stderr):
                return self._task(
                    job.model, replace(self._context, folder=job.model.folder, opened=opened)
                )
        except Exception as error:
            return failure_of(error, job.model)
        except SystemExit:
            return _lost(job, "The model's code called exit() before there was a result.")


def _lost(job: _Job, cause: str) -> Failure:
    return failure_of(EstimationError(cause), job.model)
