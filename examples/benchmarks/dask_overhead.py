"""What a Dask cluster costs per job and per pass, and the sizes from which it pays.

    python examples/benchmarks/dask_overhead.py [--workers N | --scheduler ADDRESS] [--quick]

Both sides use one BLAS thread per process, so that the comparison is of one core against the workers.
"""

import argparse
import logging
import os
import platform
import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

import vsmodel
from vsmodel.analysis.inputs import constant_from

MODEL = """
data A[m, n]
data b[m]
param lam = 0.1 * norminf(A.T @ b) / m
var x[n]
minimize sum_squares(A @ x - b) / (2 * m) + mcp(x, lam, 3)
"""


def seconds(action, repeats=3):
    """The median, after one run that loads modules and compiles kernels."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def regression(rows, columns):
    generator = np.random.default_rng(0)
    A = generator.standard_normal((rows, columns))
    return {"A": A, "b": A[:, :10].sum(axis=1) + generator.standard_normal(rows)}


def job_overhead(client, jobs):
    """The cost of one more job that does next to nothing, less what it costs without a cluster."""
    solver = vsmodel.compile("var x\nminimize (x - 1)^2")
    one, many = (seconds(lambda n=n: solver.solve(starts=n, executor=client)) for n in (1, jobs + 1))
    alone = seconds(lambda: solver.solve(starts=jobs)) / jobs
    print(f"A call with one trivial job: {1e3 * one:.1f} ms")
    print(
        f"Each further one: {1e3 * (many - one) / jobs:.1f} ms, against {1e3 * alone:.1f} ms in this process"
    )


def pass_seconds(matrix):
    operator, generator = constant_from("A", matrix).matrix, np.random.default_rng(0)
    vector = generator.standard_normal(matrix.shape[0])

    def one_pass():
        # A new vector each time: the operator remembers its last product.
        vector[0] += 1
        operator.adjoint(vector)

    return seconds(one_pass, repeats=9)


def pass_overhead(workers, chunks):
    few, many = (pass_seconds(da.ones((4 * n, 4), chunks=(4, 4))) for n in (workers, workers + chunks))
    print(f"A pass over {workers} tiny chunks: {1e3 * few:.1f} ms")
    print(f"Each further chunk (one task): {1e3 * (many - few) / chunks:.2f} ms")


def compare(title, shapes, here, there):
    print(f"\n{title}\n{'matrix':>16} {'MB':>7} {'one core, s':>12} {'cluster, s':>11}")
    pays_from = None
    for rows, columns in shapes:
        local, remote, megabytes = here(rows, columns), there(rows, columns), 8e-6 * rows * columns
        print(f"{f'{rows} x {columns}':>16} {megabytes:7.1f} {local:12.4f} {remote:11.4f}")
        pays_from = (pays_from or megabytes) if remote < local else None
    print(
        f"The cluster pays from {pays_from:.1f} MB."
        if pays_from
        else "The cluster pays at none of these sizes."
    )


def measure(client, quick):
    workers = sum(client.nthreads().values())
    print(f"{platform.platform()}, {os.cpu_count()} cores, {workers} worker threads\n")
    job_overhead(client, 10 if quick else 100)
    pass_overhead(workers, 10 if quick else 100)

    def validation(executor):
        def timed(rows, columns):
            solver = vsmodel.compile(MODEL, regression(rows, columns))
            return seconds(
                lambda: solver.path("lam", count=3 if quick else 50, ratio=0.05, folds=5, executor=executor)
            )

        return timed

    shapes = [(60, 20)] if quick else [(50, 100), (200, 400), (1000, 2000), (2000, 5000)]
    compare("Five-fold cross-validation of an MCP path", shapes, validation(None), validation(client))

    def chunked(rows, columns):
        return da.random.default_rng(0).standard_normal(
            (rows, columns), chunks=(-(-rows // workers), columns)
        )

    compare(
        "One pass, A.T @ r",
        [(rows, 1000) for rows in ([100] if quick else [1000, 10_000, 30_000, 60_000, 120_000])],
        lambda *shape: pass_seconds(np.random.default_rng(0).standard_normal(shape)),
        lambda *shape: pass_seconds(chunked(*shape)),
    )

    data = regression(*((100, 20) if quick else (10_000, 1000)))
    matrix = constant_from("A", da.from_array(data["A"], chunks=(len(data["A"]) // workers, -1))).value
    result = vsmodel.solve(MODEL, {**data, "A": vsmodel.io.Dataset(matrix)})
    print(f"\nAn MCP solve at {len(data['A'])} x {matrix.in_size}: {result.status} in {matrix.passes} passes")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="the size of a local cluster")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use this cluster")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    cluster = arguments.scheduler or LocalCluster(
        n_workers=arguments.workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.ERROR,
    )
    try:
        with Client(cluster) as client, threadpool_limits(1):
            measure(client, arguments.quick)
    finally:
        if not arguments.scheduler:
            cluster.close()


if __name__ == "__main__":
    main()
