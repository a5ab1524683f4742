import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from gmm_cli.cli.app import run

MODEL = {
    "template": "iv",
    "dependent": "y",
    "exogenous": ["x"],
    "endogenous": ["w"],
    "instruments": ["z1", "z2"],
}


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def results(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working directory but for d.csv, in which `noise` is an irrelevant instrument."""
    monkeypatch.chdir(tmp_path)
    for name in ("NO_COLOR", "FORCE_COLOR", "GMM_DEBUG"):
        monkeypatch.delenv(name, raising=False)
    x, z1, z2, noise, u, v = np.random.default_rng(1).normal(size=(6, 300))
    w = z1 + z2 + v + 0.5 * u
    rows = np.column_stack([1 + x + 2 * w + u, x, w, z1, z2, noise])
    np.savetxt("d.csv", rows, "%.6f", ",", header="y,x,w,z1,z2,noise", comments="")
    return tmp_path


@pytest.fixture
def spec(folder):
    """Write an IV spec with some keys replaced, and give its path."""

    def write(path="a.yaml", /, model=None, **keys):
        model = model if model and "template" in model else {**MODEL, **(model or {})}
        Path(path).write_text(json.dumps({"data": "d.csv", "model": model, **keys}, indent=1))
        return path

    return write


@pytest.fixture
def gmm(folder, capsys):
    """Run a command line in this process."""

    def call(*arguments):
        code = run(arguments)
        return Ran(code, *capsys.readouterr())

    return call


@pytest.fixture
def gmm_process(folder):
    """Run a command line as a user does."""

    def call(*arguments, stdout=subprocess.PIPE, python=(), **environment):
        done = subprocess.run(
            [sys.executable, *python, "-m", "gmm_cli", *arguments],
            stdout=stdout,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            env={**os.environ, **environment},
            timeout=300,
        )
        return Ran(done.returncode, done.stdout, done.stderr)

    return call
