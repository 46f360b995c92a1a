"""Our medians beside the published figures, as Markdown."""

import csv
import math
import re
from functools import cache
from statistics import median

from experiments import HERE, TABLES, Case, Record, Table

# By row label and zero-based column, one record a seed.
Results = dict[tuple[str, int], list[Record]]
FORMATS = {"error": "{:.2f}", "res": "{:.1e}", "snr_db": "{:.2f}"}
PAPER_IMAGES = {"astronaut": "Boy", "camera": "Cameraman", "cat": "Peppers"}


@cache
def _published() -> dict[tuple[int, str, int], dict[str, str]]:
    with (HERE / "published.csv").open(encoding="utf-8") as file:
        return {(int(r["table"]), r["method"], int(r["column"]) - 1): r for r in csv.DictReader(file)}


def _seconds(value: float) -> str:
    return f"{value:.0f} s" if value >= 10 else f"{float(f'{value:.2g}'):g} s"


def _ours(runs: list[Record], reports: tuple[str, ...]) -> str:
    if not runs:
        return "not run"
    mark = "" if all(run.status in ("converged", "stopped") for run in runs) else "†"
    parts = [f"{median(run.iterations for run in runs):.0f}{mark}", _seconds(median(r.seconds for r in runs))]
    for name in reports:
        value = median(getattr(run, name) for run in runs)
        parts.append("–" if math.isnan(value) else FORMATS[name].format(value))
    return " · ".join(parts)


def _theirs(row: dict[str, str] | None, reports: tuple[str, ...]) -> str:
    if row is None:
        return ""
    parts = [row["iterations"], _seconds(float(row["seconds"]))]
    if row["res_or_snr"]:
        parts.append(FORMATS[reports[0]].format(float(row["res_or_snr"])))
    return f"<br>*{' · '.join(parts)}*"


def _heading(case: Case, table: Table) -> str:
    if case.image:
        return f"{case.image}<br>*{PAPER_IMAGES[case.image]}*"
    if len({other.err for other in table.cases}) > 1:
        return f"err = {case.err:.0e}".replace("e-0", "e-")
    return f"{case.m} × {case.n}"


def render(number: int, table: Table, results: Results) -> str:
    """The published figures appear only where the case is the paper's own."""
    columns = range(len(table.cases))
    rows = [["Method", *(_heading(case, table) for case in table.cases)]]
    for method in table.methods:
        cells = [_ours(results.get((method.label, column), []), table.reports) for column in columns]
        for column in columns:
            if table.cases[column] == TABLES[number].cases[column]:
                cells[column] += _theirs(_published().get((number, method.label, column)), table.reports)
        rows.append([method.label, *cells])
    rows.append(["Seeds", *(str(len(results.get(("VsaPG", column), []))) for column in columns)])
    head, *body = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def rewritten(page: str, blocks: dict[str, str]) -> str:
    """Replaces what stands between `<!-- NAME -->` and `<!-- end -->`."""
    for name, block in blocks.items():
        found = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if found is None:
            raise SystemExit(f"The page lacks the markers <!-- {name} --> and <!-- end -->.")
        page = f"{page[: found.start(1)]}\n{block}\n\n{page[found.end(1) :]}"
    return page
