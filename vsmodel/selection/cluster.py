"""Jobs on a Dask cluster."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any

from vsmodel.errors import fault, import_extra
from vsmodel.selection.recipe import Job, Recipe, unsendable

MOST_SENDS = 4
CONNECT_SECONDS = 10
WORKER_SECONDS = 60


def connect(address: str) -> Any:
    distributed = import_extra("distributed", "dask", "a Dask scheduler")
    if not address.strip():
        raise fault("the address of the Dask scheduler is empty")
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise fault(
            f"cannot reach a Dask scheduler at {address}: {error}",
            "give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786",
        ) from None


def run_on_cluster(client: Any, recipe: Recipe, jobs: Sequence[Job], answers: list[Any]) -> None:
    """Fills in `answers`. The recipe is sent once, and again only if every worker that held it has died."""
    from distributed import KilledWorker, as_completed

    left = set(range(len(jobs)))
    for _ in range(MOST_SENDS):
        sent = _send(client, recipe)
        pending = {client.submit(_call, jobs[i], sent, pure=False): i for i in sorted(left)}
        try:
            for future in as_completed(pending, loop=client.loop):
                try:
                    answers[pending[future]] = future.result()
                except CancelledError:
                    continue
                except KilledWorker:
                    message = "a job killed every Dask worker that tried it"
                    raise fault(message, "give the workers more memory") from None
                left.remove(pending[future])
        finally:
            if client.status == "running":
                client.cancel([*pending, sent])
        if not left:
            return
    raise fault(f"the Dask cluster lost the data {MOST_SENDS} times", "look at the workers' logs")


def _send(client: Any, recipe: Recipe) -> Any:
    if client.status != "running":
        raise fault(f"the Dask client is {client.status}, so it takes no jobs")
    try:
        return client.scatter([recipe], broadcast=True, hash=False, timeout=WORKER_SECONDS)[0]
    except TimeoutError:
        raise fault(f"the Dask cluster has had no worker for {WORKER_SECONDS} seconds") from None
    except OSError as error:
        raise fault(f"cannot send the data to the Dask cluster: {error}") from None
    except TypeError as error:
        raise unsendable(error) from None


def _call(job: Job, recipe: Recipe) -> Any:
    return job(recipe)
