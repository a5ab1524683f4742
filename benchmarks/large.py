"""Two-step IV on more rows than the workers can hold, on a scheduler that this script starts."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from distributed import Client, LocalCluster
from measure import HERE, data_file, gmm, run

TRUTH = {"const": 1, "w1": 1, "w2": -0.5} | {f"x{number}": number / 10 for number in range(1, 9)}
WORKERS, GIB = 2, 2**30


def peak_bytes() -> int:
    import resource

    unit = 1 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000_000)
    parser.add_argument("--gib", type=float, default=2, help="memory of all workers together")
    parser.add_argument("--folder", type=Path, help="keeps the generated data for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.folder or Path(scratch)).resolve()
        file = data_file(folder, "regression", options.rows)
        cluster = LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=int(options.gib * GIB / WORKERS),
            local_directory=scratch,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        )
        with cluster, Client(cluster) as client:
            started = set(client.nthreads())
            settings = [
                "--set",
                "data.engine=dask",
                "--set",
                f"data.scheduler={cluster.scheduler_address}",
            ]
            command = gmm(
                HERE / "specs/iv.yaml", "--data", file, *settings, "--allow-scheduler", "--json"
            )
            cost, peaks = run(command, folder), client.run(peak_bytes)
        size = file.stat().st_size / GIB
    result = json.loads(cost.output)
    gap = max(
        abs(r["estimate"] - TRUTH[n]) / r["std_error"] for n, r in result["parameters"].items()
    )
    print(f"{result['sample']['n_obs']:,} rows, {size:.1f} GiB of CSV: {cost.seconds:.0f} s.")
    print(f"The workers' peaks sum to {sum(peaks.values()) / GIB:.2f} GiB.")
    print(f"{len(started - set(peaks))} worker(s) were restarted.")
    print(f"The client's peak is {cost.mebibytes:.0f} MiB.")
    print(f"The estimates are within {gap:.1f} standard errors of the truth.")
    return 0 if gap < 4 and sum(peaks.values()) <= options.gib * GIB else 1


if __name__ == "__main__":
    sys.exit(main())
