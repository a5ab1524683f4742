"""Moments computed by a user's Python function."""

import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from traceback import extract_tb
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmm_cli.core.arrays import Array
from gmm_cli.core.errors import EstimationError, Key, SpecError, suggest
from gmm_cli.core.linalg import nonzero
from gmm_cli.models.equations import Equations
from gmm_cli.models.instruments import Instruments, unit_instruments


def _describe(error: BaseException, path: Path) -> str:
    lines = [f.lineno for f in extract_tb(error.__traceback__) if f.filename == str(path)]
    place = f"{path.name}, line {lines[-1]}" if lines else path.name
    return f"{place}: {type(error).__name__}: {error}."


@lru_cache(maxsize=16)
def _module(path: Path, source: str) -> ModuleType:
    module = sys.modules[f"gmm_user_{path.stem}"] = ModuleType(f"gmm_user_{path.stem}")
    module.__file__ = str(path)
    with redirect_stdout(sys.stderr):
        exec(compile(source, path, "exec"), module.__dict__)
    return module


@dataclass(frozen=True)
class UserFunction:
    """A function from a user's file. It travels to workers as source text."""

    path: Path
    source: str
    name: str
    key: Key

    @classmethod
    def load(cls, reference: str, folder: Path, allowed: bool, key: Key) -> "UserFunction":
        if not allowed:
            raise SpecError(
                f"The spec asks to run the Python code in '{reference}'.",
                "If you trust it, pass --allow-python.",
                key,
            )
        file, _, name = reference.rpartition(":")
        if not file or not name.isidentifier():
            raise SpecError(f"'{reference}' names no function.", "Write file.py:function.", key)
        path = folder / file
        try:
            source = path.read_text(encoding="utf-8-sig")
            module = _module(path, source)
        except (Exception, SystemExit) as error:
            raise SpecError(_describe(error, path), "Correct the file or its path.", key) from error
        if not callable(getattr(module, name, None)):
            functions = [word for word, value in vars(module).items() if callable(value)]
            raise SpecError(f"{file} has no function '{name}'.", suggest(name, functions), key)
        return cls(path, source, name, key)

    def __call__(self, *args: Any) -> Any:
        function: Callable[..., Any] = getattr(_module(self.path, self.source), self.name)
        try:
            with redirect_stdout(sys.stderr):  # standard output is for results alone
                return function(*args)
        except (Exception, SystemExit) as error:
            fix = f"Correct {self.name}()."
            raise EstimationError(_describe(error, self.path), fix, self.key) from error


def central_differences(function: Callable[[Array], Array], theta: Array, scale: Array) -> Array:
    """Derivatives by each parameter, along a new first axis, with an error of fourth order.

    A one-sided difference takes over where the function is not finite on the other side.
    """
    slopes = []
    for step in np.diag(1e-4 * np.maximum(np.abs(theta), scale)):
        size = step.sum()
        far_up, up, down, far_down = (function(theta + m * step) for m in (2, 1, -1, -2))
        slope = (8 * (up - down) - (far_up - far_down)) / (12 * size)
        if not np.isfinite(slope).all():
            sign, near, far = (1, up, far_up) if np.isfinite(far_up).all() else (-1, down, far_down)
            slope = sign * (4 * near - far - 3 * function(theta)) / (2 * size)
        slopes.append(slope)
    return np.array(slopes)


def difference_scale(start: ArrayLike) -> Array:
    """The least size that a parameter is taken to have, for the steps of a difference."""
    return 0.01 * nonzero(np.abs(start))


@dataclass(frozen=True)
class PythonEquations(Equations):
    """`function(parameters, data)` takes two dicts and returns a column per moment."""

    function: UserFunction
    parameters: Sequence[str]
    fixed: Mapping[str, float]
    columns: Sequence[str]
    scale: Array
    n_moments: int = 0

    def named(self, data: Array, theta: Array) -> tuple[list[str], Array]:
        parameters = {**self.fixed, **dict(zip(self.parameters, theta, strict=True))}
        returned = self.function(parameters, dict(zip(self.columns, data.copy(), strict=True)))
        names = []
        if hasattr(returned, "keys"):
            names = list(returned.keys())
            returned = [returned[name] for name in names]
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        values = np.atleast_2d(values if isinstance(returned, list | tuple) else values.T)
        count = self.n_moments or max(len(values), 1)
        if values.shape != (count, data.shape[1]):
            raise EstimationError(
                f"{self.function.name}() did not return {data.shape[1]} numbers for each moment.",
                "Return an array with a row per observation, or a list or dict of columns.",
                self.function.key,
            )
        return [str(name) for name in names] or [f"m{j + 1}" for j in range(count)], values

    def residuals(self, data: Array, theta: Array) -> Array:
        return self.named(data, theta)[1]

    def linearise(self, data: Array, theta: Array) -> tuple[Array, Array]:
        residuals = self.residuals(data, theta)
        slopes = central_differences(lambda at: self.residuals(data, at), theta, self.scale)
        return residuals, slopes.reshape(len(theta), *residuals.shape)

    def instruments(self, data: Array, theta: Array) -> Instruments:
        return unit_instruments(self.n_moments, data.shape[1])
