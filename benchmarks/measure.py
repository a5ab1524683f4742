"""Generating data once, and timing whole processes."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
LONG_ROUND_S = 15
Command = Sequence[str | Path]
# Without cached bytecode, imports take several times as long for every tool.
ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}


class Cost(NamedTuple):
    seconds: float
    mebibytes: float
    output: str


def data_file(folder: Path, kind: str, size: int) -> Path:
    """Made in another process: a child's peak memory counts what its parent held."""
    path = folder / f"{kind}_{size}.csv"
    if not path.exists():
        draft = path.with_suffix(".draft")
        subprocess.run([sys.executable, HERE / "generate.py", kind, str(size), draft], check=True)
        draft.rename(path)
    return path


def gmm(*arguments: str | Path, verb: str = "estimate") -> Command:
    return [sys.executable, "-m", "gmm_cli", verb, *arguments]


def run(command: Command, folder: Path) -> Cost:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=folder, env=ENVIRONMENT, stdout=output, stderr=errors
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, status
        output.seek(0)
        errors.seek(0)
        # `gmm explain` exits with 1 when nothing matches.
        if status and not ("explain" in command and os.waitstatus_to_exitcode(status) == 1):
            sys.exit(f"{' '.join(map(str, command[:6]))} failed:\n{errors.read()[-2000:]}")
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return Cost(seconds, usage.ru_maxrss / unit, output.read())


def side_by_side(commands: Sequence[Command], folder: Path, repeats: int) -> list[Cost]:
    """Medians. The commands take turns, and so share the noise.

    A first round warms the caches up. It counts only if it is so long that they do not matter.
    """
    rounds = [[run(command, folder) for command in commands]]
    if sum(cost.seconds for cost in rounds[0]) > LONG_ROUND_S:
        repeats = min(repeats, 3)
    else:
        rounds.clear()
    rounds += [[run(c, folder) for c in commands] for _ in range(repeats - len(rounds))]
    return [
        Cost(
            statistics.median(c.seconds for c in own), max(c.mebibytes for c in own), own[-1].output
        )
        for own in zip(*rounds, strict=True)
    ]


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")
