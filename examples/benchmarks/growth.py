"""How time and memory grow with the data and with the model's length."""

import tracemalloc

import numpy as np
from imaging import CLEAN, HEAD
from regression import LASSO, paper_instance, sparse_instance
from timing import duration, median_time

import vsmodel

HEADER = "| Job | Compile | Per iteration | Peak memory beyond the data |\n|---|--:|--:|---|"


def row(label, text, data, params, unit, unit_name, **options):
    compiling = median_time(lambda: vsmodel.compile(text, data, params), 0.5)[0]
    solver = vsmodel.compile(text, data, params, **options)
    solving, result = median_time(solver.solve, 1.0)
    del solver
    tracemalloc.start()
    vsmodel.solve(text, data, params, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (
        f"| {label} | {duration(compiling)} | {duration(solving / result.iterations)} "
        f"| {peak / unit:.2g} × {unit_name} |"
    )


def growth():
    yield "\n" + HEADER
    for m, n in ((1000, 2000), (4000, 8000)):
        C, b = paper_instance(m, n)
        yield row(
            f"Lasso, dense {m} × {n}",
            LASSO,
            {"C": C, "b": b},
            {"lam": 0.04 * abs(C.T @ b).max()},
            C.nbytes,
            "the matrix",
        )
    for n in (10**5, 10**6):
        C, b = sparse_instance(n // 10, n)
        size = C.data.nbytes + C.indices.nbytes
        yield row(
            f"Lasso, sparse, {n:,} columns",
            LASSO,
            {"C": C, "b": b},
            {"lam": 0.1 * abs(C.T @ b).max()},
            size,
            "the matrix",
        )
    for side in (512, 2048):
        b = np.tile(CLEAN, (side // 512,) * 2) + 0.1 * np.random.default_rng(0).standard_normal((side, side))
        fits = {"denoising": "u - b", "deblurring": "conv(u, gaussian_kernel(9, 2)) - b"}
        for name, fit in fits.items():
            text = HEAD + f"0.5 * sum_squares({fit}) + 0.1 * tv(u)"
            count = 500 if name == "denoising" else 60
            yield row(
                f"TV {name}, {side}²", text, {"b": b, "K": 1}, {}, b.nbytes, "the image", max_iter=count
            )
    for count in (100, 1000, 10_000):
        terms = " + ".join(
            f"softplus(x[{k % 50}] - {k}) + abs(x[{k % 49}] - x[{k % 47}])" for k in range(count // 2)
        )
        serial = iter(range(100))
        seconds = median_time(lambda: vsmodel.compile(f"var x[50]\nminimize {terms} # {next(serial)}"), 0.5)[
            0
        ]
        yield f"| A model of {count:,} terms, parsing included | {duration(seconds)} | | |"
