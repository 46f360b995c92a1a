"""Runs independent jobs on one recipe: in turn, on a concurrent.futures executor, or on a Dask cluster."""

from __future__ import annotations

import pickle
import sys
import tempfile
from collections.abc import Sequence
from concurrent import futures
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from vsmodel.errors import fault
from vsmodel.selection.recipe import Job, Recipe, unsendable

# How long running jobs get to hand in what they have, after Ctrl-C.
GRACE_SECONDS = 3.0


def run_jobs(recipe: Recipe, jobs: Sequence[Job], executor: Any) -> list[Any]:
    """One answer per job, None for one that did not finish. Ctrl-C sets `recipe.halt` and keeps the rest."""
    answers: list[Any] = [None] * len(jobs)
    distributed = sys.modules.get("distributed")
    is_client = distributed is not None and isinstance(executor, distributed.Client)
    if not (executor is None or is_client or isinstance(executor, futures.Executor)):
        kind = type(executor).__name__
        raise fault(f"`executor` must be a concurrent.futures executor or a Dask client, not {kind}")
    try:
        if executor is None or recipe.holds_dask_matrix:
            # A Dask matrix keeps the workers busy with its own passes.
            for i, job in enumerate(jobs):
                answers[i] = None if recipe.halt.is_set() else job(recipe)
        elif isinstance(executor, futures.ThreadPoolExecutor):
            _collect(recipe, {i: _submit(executor, job, recipe) for i, job in enumerate(jobs)}, answers)
        elif is_client:
            from vsmodel.selection.cluster import run_on_cluster

            run_on_cluster(executor, recipe, jobs, answers)
        else:
            _run_in_processes(executor, recipe, jobs, answers)
    except KeyboardInterrupt:
        recipe.halt.set()
    return answers


def _submit(executor: futures.Executor, *call: Any) -> futures.Future[Any]:
    try:
        return executor.submit(*call)
    except RuntimeError as error:
        raise fault(f"the executor takes no jobs: {error}") from None


def _collect(recipe: Recipe, pending: dict[int, futures.Future[Any]], answers: list[Any]) -> None:
    try:
        for i, future in pending.items():
            answers[i] = future.result()
    except futures.BrokenExecutor as error:
        raise fault(
            f"a worker of the executor died: {error}", "if memory ran out, use fewer workers"
        ) from None
    except BaseException as error:
        recipe.halt.set()
        running = [future for future in pending.values() if not future.cancel()]
        if isinstance(error, KeyboardInterrupt):
            with suppress(KeyboardInterrupt):
                futures.wait(running, GRACE_SECONDS)
            for i, future in pending.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    answers[i] = future.result()
        raise


def _run_in_processes(executor: Any, recipe: Recipe, jobs: Sequence[Job], answers: list[Any]) -> None:
    """The recipe goes into one private file, which each process reads once."""
    with tempfile.TemporaryDirectory(prefix="vsmodel-") as folder:
        file = Path(folder, "recipe")
        try:
            with file.open("wb") as stream:
                pickle.dump(recipe, stream, protocol=5)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise unsendable(error) from None
        except OSError as error:
            message = f"cannot write the data for the workers to {folder}: {error.strerror}"
            raise fault(message, "set TMPDIR to a folder with more room") from None
        _collect(recipe, {i: _submit(executor, _from_file, job, file) for i, job in enumerate(jobs)}, answers)
    # Workers on other machines cannot see the file.
    unseen = [i for i, answer in enumerate(answers) if answer is FileNotFoundError]
    for i in unseen:
        answers[i] = None
    _collect(recipe, {i: _submit(executor, jobs[i], recipe) for i in unseen}, answers)


def _from_file(job: Job, file: Path) -> Any:
    try:
        recipe = _load(file)
    except FileNotFoundError:
        return FileNotFoundError
    return job(recipe)


@lru_cache(maxsize=1)
def _load(file: Path) -> Recipe:
    with file.open("rb") as stream:
        return pickle.load(stream)
