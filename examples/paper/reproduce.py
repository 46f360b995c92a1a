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

from experiments import AUTO_SPLIT, HERE, TABLES, Case, Method, Record, Table, record, run
from markdown_tables import Results, render, rewritten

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
    "docs": Size({128: 5, 3000: 1, 4000: 1}, 3, 1, 600),
    "full": Size({3000: 1, 4000: 1}, 5, 5, 600),
}


class Runs:
    """Makes each run once, however many tables show it, and keeps a row for it in `file`."""

    def __init__(self, size: Size, file: Path, resume: bool) -> None:
        self.size, self.file = size, file
        self.done: dict[tuple[str, str, Case, int], Record] = {}
        if resume and file.exists():
            with file.open(newline="", encoding="utf-8") as rows:
                for label, model, m, n, err, image, seed, status, count, *figures in list(csv.reader(rows))[
                    1:
                ]:
                    key = label, model, Case(int(m), int(n), float(err), image), int(seed)
                    self.done[key] = Record(status, int(count), *map(float, figures))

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

    def _once(self, method: Method, case: Case, seed: int) -> Record:
        case = case._replace(err=0.0) if method.is_certified else case
        key = method.label, method.model, case, seed
        if key not in self.done:
            limits = {"time_limit": self.size.auto_seconds} if method is AUTO_SPLIT else {}
            self.done[key] = record(run(method, case, seed, **limits))
            self._save()
        return self.done[key]

    def _save(self) -> None:
        with self.file.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["method", "model", *Case._fields, "seed", *Record._fields])
            writer.writerows(
                [label, model, *case, seed, *own] for (label, model, case, seed), own in self.done.items()
            )


def shrunk(table: Table) -> Table:
    first = table.cases[0]
    return table._replace(cases=[first._replace(m=first.m // SHRINK, n=first.n // SHRINK)])


def warm_up(tables: dict[int, Table]) -> None:
    """Keeps imports and the loading of compiled kernels out of the times."""
    for table in (tables[1], tables[4], tables[6]):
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
    parser.add_argument("--resume", action="store_true", help="keep the runs that are already in --out")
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
    tables = {k: shrunk(table) if given.size == "smallest" else table for k, table in TABLES.items()}
    warm_up(tables)
    runs, blocks = Runs(SIZES[given.size], given.out / "runs.csv", given.resume), {}
    print("Cells: iterations · time · reports, with the paper's in italics. † marks a run that hit a limit.")
    for number, table in tables.items():
        blocks[f"table {number}"] = block = render(number, table, runs.of_table(table))
        print(f"\nTable {number} ({', '.join(table.reports)})\n\n{block.replace('<br>', ' ')}", flush=True)
    (given.out / "tables.md").write_text(
        "\n".join(f"## {name.title()}\n\n{block}\n" for name, block in blocks.items()), encoding="utf-8"
    )
    folder = DOCS / "images" if given.write_docs else given.out
    draw(tables, folder)
    minutes = (time.perf_counter() - began) / 60
    if given.write_docs:
        spent = sum(own.seconds for own in runs.done.values()) / 60
        blocks["setting"] = (
            f"The tables come from `--size {given.size} --write-docs`, whose runs took {spent:.0f} minutes "
            f"of processor time on\n{machine()}."
        )
        page = DOCS / "paper.md"
        page.write_text(rewritten(page.read_text(encoding="utf-8"), blocks), encoding="utf-8")
    print(f"\nDone in {minutes:.1f} minutes. Runs are in {given.out}, figures in {folder}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
