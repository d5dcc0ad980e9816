"""Two processes on this machine, each of which loads only its own rows.

Run with no arguments, it starts both. On a cluster, `jax.distributed.initialize()` finds the
address and the numbers by itself, and the rest of `work` is unchanged.
"""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxcov

PROCESSES = 2
COLUMNS = 8


def load_rows(process: int, rows: int) -> np.ndarray:
    """This process's part of the table. All of the bad rows are in the first part."""
    x = np.random.default_rng(process).standard_normal((rows, COLUMNS), np.float32)
    if process == 0:
        x[: rows // 8] = 1.0
    return x


def work(address: str, process: int, rows: int) -> None:
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    by_row = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    x = jax.make_array_from_process_local_data(by_row, load_rows(process, rows))
    fit = jaxcov.robust_covariance(x, eps=0.1)
    own_weights = np.concatenate([shard.data for shard in fit.weights.addressable_shards])
    result = {"covariance": fit.covariance.tolist(), "own_outliers": int((own_weights < 0.5).sum())}
    print(json.dumps(result))


def main(rows: int = 10_000) -> list[dict]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, __file__, address, str(i), str(rows)] for i in range(PROCESSES)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    results = [json.loads(output.splitlines()[-1]) for output in outputs]
    for process, result in enumerate(results):
        variance = np.trace(result["covariance"]) / COLUMNS
        print(f"process {process}: mean variance {variance:.3f}, {result['own_outliers']} outliers")
    return results


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    else:
        main()
