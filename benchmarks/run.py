"""Time gmm beside its peers, and check that the estimates agree."""

import argparse
import json
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from measure import HERE, Command, Cost, data_file, gmm, print_header, print_row, run, side_by_side

GRETL = """open "{file}" --quiet
setobs id year --panel-vars
dpanel 1 ; y x ; GMM(y,2,99) GMM(x,1,99) --two-step --quiet
printf "estimates %.15g %.15g\\n", $coeff[1], $coeff[2]
printf "errors %.15g %.15g\\n", $stderr[1], $stderr[2]
"""


class Workload(NamedTuple):
    spec: str
    kind: str
    size: int
    settings: Sequence[str] = ()
    peer: str = ""
    target: float = 0
    peer_share: int = 1
    """The peer gets the size divided by this."""
    tolerance: float = 1e-6
    """In standard errors. It is wider where the peer's optimiser stops early."""

    def command(self, folder: Path, size: int) -> Command:
        settings = (word for setting in self.settings for word in ("--set", setting))
        spec = HERE / "specs" / f"{self.spec}.yaml"
        return gmm(spec, "--data", data_file(folder, self.kind, size), *settings)

    def peer_command(self, folder: Path) -> Command:
        file = data_file(folder, self.kind, self.size // self.peer_share)
        if self.peer != "gretl":
            return [sys.executable, HERE / "peers.py", self.peer, file]
        (folder / "panel.inp").write_text(GRETL.format(file=file))
        return ["gretlcli", "--batch", folder / "panel.inp"]


HAC = ["covariance={kernel: quadratic_spectral, bandwidth: 20}"]
WORKLOADS = {
    "small": Workload("iv", "regression", 500, (), "linearmodels_two_step", 4),
    "iv": Workload("iv", "regression", 1_000_000, (), "statsmodels_linear", 2, tolerance=1e-3),
    "cue": Workload("iv", "regression", 100_000, ["weighting=cue"], "statsmodels_cue", 7, 1, 1e-2),
    "hac": Workload("iv", "series", 100_000, HAC, "linearmodels_hac", 20, peer_share=10),
    "panel": Workload("panel", "panel", 20_000, (), "gretl", 8),
    "euler": Workload("euler", "assets", 200_000, (), "statsmodels_euler", 4, tolerance=5e-2),
}
OTHERS = {
    "panel of 5,000 × 40, 1,520 moments": Workload("panel", "long_panel", 5_000),
    "system GMM, 20,000 × 15": Workload("panel", "panel", 20_000, ["model.levels=true"]),
    "1,000,000 rows in 100,000 clusters": Workload(
        "iv", "clustered", 1_000_000, ["covariance.cluster=group"]
    ),
    "999 bootstrap draws of 500 rows": Workload("iv", "regression", 500, ["bootstrap=999"]),
    "999 bootstrap draws of 10,000 rows": Workload("iv", "regression", 10_000, ["bootstrap=999"]),
}


def shown(cost: Cost) -> str:
    return f"{cost.seconds:.2f} s, {cost.mebibytes:,.0f} MiB"


def disagreement(workload: Workload, peer: Cost, folder: Path) -> float:
    """The largest gap in an estimate or a standard error, in standard errors."""
    command = [*workload.command(folder, workload.size // workload.peer_share), "--json"]
    ours = json.loads(run(command, folder).output)["parameters"].values()
    lines = {words[0]: words[1:] for words in map(str.split, peer.output.splitlines()) if words}
    return max(
        max(abs(row["estimate"] - float(value)), abs(row["std_error"] - float(error)))
        / row["std_error"]
        for row, value, error in zip(ours, lines["estimates"], lines["errors"], strict=True)
    )


def peers(folder: Path, repeats: int) -> bool:
    print_header("Workload", "gmm", "Peer", "Peer's cost", "Speed", "Target", "Memory", "Gap")
    agrees = True
    for name, workload in WORKLOADS.items():
        if workload.peer == "gretl" and not shutil.which("gretlcli"):
            print_row(name, "skipped: gretlcli is not installed")
            continue
        commands = [workload.command(folder, workload.size), workload.peer_command(folder)]
        ours, peer = side_by_side(commands, folder, repeats)
        gap = disagreement(workload, peer, folder)
        agrees &= gap <= workload.tolerance
        print_row(
            f"`{name}`",
            shown(ours),
            workload.peer.partition("_")[0],
            shown(peer),
            f"{peer.seconds / ours.seconds:.1f}×",
            f"{workload.target}×",
            f"{ours.mebibytes / peer.mebibytes:.2f}",
            f"{gap:.0e}" + " DISAGREES" * (gap > workload.tolerance),
        )
    return agrees


def batch(folder: Path, repeats: int) -> bool:
    specs = [shutil.copy(HERE / "specs/iv.yaml", folder / f"model{n}.yaml") for n in range(200)]
    data = ["--data", data_file(folder, "regression", 500)]
    one, many = side_by_side([gmm(specs[0], *data), gmm(*specs, *data)], folder, repeats)
    print(f"\n200 small specs: {shown(many)}, or {many.seconds / one.seconds:.1f} single runs.")
    return True


def scaling(folder: Path, repeats: int) -> bool:
    print_header("Workload", "Ten times the rows", "Time", "Memory")
    for name, workload in WORKLOADS.items():
        commands = [workload.command(folder, workload.size * scale) for scale in (1, 10)]
        base, large = side_by_side(commands, folder, min(repeats, 3))
        ratios = large.seconds / base.seconds, large.mebibytes / base.mebibytes
        print_row(f"`{name}`", shown(large), *(f"{ratio:.1f}×" for ratio in ratios))
    return True


def others(folder: Path, repeats: int) -> bool:
    print_header("Model", "gmm")
    for name, workload in OTHERS.items():
        (cost,) = side_by_side([workload.command(folder, workload.size)], folder, min(repeats, 3))
        print_row(name, shown(cost))
    return True


def main() -> int:
    parts = {part.__name__: part for part in (peers, batch, scaling, others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--folder", type=Path, help="keeps the generated data for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        outcomes = [parts[name](folder, options.repeats) for name in options.only]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
