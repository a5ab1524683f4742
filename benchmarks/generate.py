"""Write a seeded data set as CSV: python generate.py KIND SIZE FILE."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.random import Generator
from scipy.signal import lfilter

Columns = dict[str, np.ndarray]
ROWS_AT_ONCE = 1_000_000


def noise(random: Generator, count: int, rows: int, persistence: float = 0.0) -> np.ndarray:
    """`count` autoregressions with unit variance."""
    shocks = random.standard_normal((count, rows))
    return lfilter([(1 - persistence**2) ** 0.5], [1, -persistence], shocks)


def regression(
    random: Generator, rows: int, persistence: float = 0.0, clusters: int = 0
) -> Columns:
    """Eight controls, two endogenous regressors, ten instruments, heteroskedastic errors."""
    controls, instruments = noise(random, 8, rows), noise(random, 10, rows, persistence)
    (error,), strength = noise(random, 1, rows, persistence), np.arange(1, 11) / 20
    endogenous = np.array([strength[::-1], strength]) @ instruments + noise(random, 2, rows)
    endogenous += controls[:2] / 5 + error / 2
    spread = np.sqrt(2 + controls[0] ** 2 + instruments[0] ** 2) / 2
    columns = {"y": 1 + np.arange(1, 9) / 10 @ controls + [1, -0.5] @ endogenous + spread * error}
    for letter, series in (("x", controls), ("w", endogenous), ("z", instruments)):
        columns |= {f"{letter}{number}": values for number, values in enumerate(series, 1)}
    return columns | ({"group": random.integers(clusters, size=rows)} if clusters else {})


def panel(random: Generator, entities: int, periods: int = 15) -> Columns:
    """y depends on its lag and on x, which responds to the last period's error."""
    length, effect = 50 + periods, random.standard_normal((entities, 1))
    error = noise(random, entities, length) * random.uniform(0.5, 1.5, (entities, 1))
    drive = noise(random, entities, length) + effect / 5 + lfilter([0, 0.3], [1], error)
    x = lfilter([1], [1, -0.6], drive)
    y = lfilter([1], [1, -0.5], 0.3 * x + effect + error)
    ids, years = np.indices((entities, periods)).reshape(2, -1)
    return {"id": ids + 1, "year": years + 2001, "y": y[:, 50:].ravel(), "x": x[:, 50:].ravel()}


def assets(random: Generator, rows: int) -> Columns:
    """Two returns that the discount factor 0.97 cg^-2 prices."""
    (log_growth,) = 0.02 + 0.03 * noise(random, 1, rows, 0.6)
    volatility = np.array([[0.02], [0.08]])
    surprise = volatility * (0.6 * noise(random, 1, rows) + 0.8 * noise(random, 2, rows))
    first, second = np.exp(2 * log_growth + surprise - volatility**2 / 2) / 0.97
    return {"cg": np.exp(log_growth), "r1": first, "r2": second}


KINDS: dict[str, Callable[[Generator, int], Columns]] = {
    "regression": regression,
    "clustered": partial(regression, clusters=100_000),
    "series": partial(regression, persistence=0.7),
    "panel": panel,
    "long_panel": partial(panel, periods=40),
    "assets": assets,
}


def six_digits(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values
    scale = 10.0 ** (5 - np.floor(np.log10(np.abs(values) + 1e-12)))
    return np.round(values * scale) / scale


def tables(kind: str, size: int) -> Iterator[pa.Table]:
    random = np.random.default_rng(1982)
    step = ROWS_AT_ONCE if kind == "regression" else size
    for first in range(0, size, step):
        columns = KINDS[kind](random, min(step, size - first))
        yield pa.table({name: six_digits(values) for name, values in columns.items()})


def main(kind: str, size: str, file: str) -> None:
    with Path(file).open("wb") as stream:
        for index, table in enumerate(tables(kind, int(size))):
            stream.write(b"" if index else ",".join(table.column_names).encode() + b"\n")
            pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=False))


if __name__ == "__main__":
    main(*sys.argv[1:])
