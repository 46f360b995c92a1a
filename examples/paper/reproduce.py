"""Reruns Tables 1 to 6 and Figures 1 to 5 of the VsaPG paper. docs/paper.md explains the results."""

import argparse
import csv
import importlib.util
import os
import platform
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from experiments import AUTO_SPLIT, HERE, TABLES, Case, Method, Table, run
from markdown_tables import Results, render, rewritten

from vsmodel import Result
from vsmodel.errors import ConvergenceWarning

DOCS = HERE.parents[1] / "docs"
SHRINK = 8


class Size(NamedTuple):
    # By the number of rows of C. Sizes that are left out get `other_seeds`.
    seeds: dict[int, int]
    other_seeds: int
    image_seeds: int
    # The time limit of `auto` on the split recovery model.
    auto_seconds: float


SIZES = {
    "smallest": Size({}, 1, 1, 2),
    "quick": Size({128: 3, 256: 1, 500: 1, 1500: 1}, 0, 1, 5),
    "docs": Size({128: 5, 256: 3, 500: 3, 512: 3, 1000: 1, 1024: 1, 1500: 3}, 0, 1, 10),
    "full": Size({3000: 1, 4000: 1}, 5, 5, 300),
}


class Runs:
    """Makes each run once, however many tables show it."""

    def __init__(self, size: Size) -> None:
        self.size = size
        self.done: dict[tuple[str, str, Case, int], Result] = {}

    def of_table(self, table: Table) -> Results:
        results: Results = {}
        for column, case in enumerate(table.cases):
            seeds = (
                self.size.image_seeds if case.image else self.size.seeds.get(case.m, self.size.other_seeds)
            )
            for seed in range(seeds):
                for method in table.methods:
                    runs = results.setdefault((method.label, column), [])
                    # Runs from zero that hit a limit are slow, and one is enough to show it.
                    if not (method.from_zero and runs and runs[-1].status in ("time_limit", "max_iter")):
                        runs.append(self._once(method, case, seed))
        return results

    def _once(self, method: Method, case: Case, seed: int) -> Result:
        case = case._replace(err=0.0) if method.name == "auto" else case
        key = method.label, method.model, case, seed
        if key not in self.done:
            limits = {"time_limit": self.size.auto_seconds} if method is AUTO_SPLIT else {}
            self.done[key] = run(method, case, seed, **limits)
        return self.done[key]

    def save(self, path: Path) -> None:
        fields = ("status", "iterations", "seconds", "objective", "residual")
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(
                file, ["method", "model", *Case._fields, "seed", *fields, "error", "res", "snr_db"]
            )
            writer.writeheader()
            for (label, model, case, seed), result in self.done.items():
                setting = {"method": label, "model": model, "seed": seed} | case._asdict()
                writer.writerow(setting | {name: getattr(result, name) for name in fields} | result.reports)


def shrunk(table: Table) -> Table:
    first = table.cases[0]
    return table._replace(cases=[first._replace(m=first.m // SHRINK, n=first.n // SHRINK)])


def warm_up() -> None:
    """Keeps imports and the loading of compiled kernels out of the times."""
    for table in map(shrunk, TABLES.values()):
        for method in table.methods:
            run(method, table.cases[0], 0, max_iter=20)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor() or platform.machine()
    return f"{os.cpu_count()} cores ({processor}) with Python {platform.python_version()}"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="quick", help="which sizes to run (default: quick)")
    parser.add_argument("--out", type=Path, default=Path("build/paper"), help="default: build/paper")
    parser.add_argument("--write-docs", action="store_true", help="rewrite docs/paper.md and its figures")
    given = parser.parse_args()
    if importlib.util.find_spec("matplotlib") is None:
        parser.error("the figures need Matplotlib; in the checkout, run: pip install '.[plot]'")
    if given.write_docs and given.size not in ("docs", "full"):
        parser.error("--write-docs needs --size docs or --size full")
    try:
        given.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {given.out}: {error.strerror}")
    return given


def main() -> None:
    given, began = arguments(), time.perf_counter()
    from figures import draw

    # The paper's alpha breaks its own condition, and the tables mark the runs that hit a limit.
    warnings.simplefilter("ignore", ConvergenceWarning)
    warm_up()
    tables = {k: shrunk(table) if given.size == "smallest" else table for k, table in TABLES.items()}
    runs, results, blocks = Runs(SIZES[given.size]), {}, {}
    print("Cells: iterations · time · reports, with the paper's in italics. † marks a run that hit a limit.")
    for number, table in tables.items():
        results[number] = runs.of_table(table)
        blocks[f"table {number}"] = block = render(number, table, results[number])
        print(f"\nTable {number} ({', '.join(table.reports)})\n\n{block.replace('<br>', ' ')}", flush=True)
        runs.save(given.out / "runs.csv")
    (given.out / "tables.md").write_text(
        "\n".join(f"## {name.title()}\n\n{block}\n" for name, block in blocks.items()), encoding="utf-8"
    )
    folder = DOCS / "images" if given.write_docs else given.out
    draw(tables, results, folder)
    minutes = (time.perf_counter() - began) / 60
    if given.write_docs:
        blocks["setting"] = (
            f"The tables come from `--size {given.size} --write-docs`, which took {minutes:.0f} minutes on\n"
            f"{machine()}. `auto, split` had {runs.size.auto_seconds:g} s a run."
        )
        page = DOCS / "paper.md"
        page.write_text(rewritten(page.read_text(encoding="utf-8"), blocks), encoding="utf-8")
    print(f"\nDone in {minutes:.1f} minutes. Runs are in {given.out}, figures in {folder}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
