"""What every benchmark shares."""

import statistics
import time
from typing import NamedTuple


class Row(NamedTuple):
    job: str
    peer: str
    ours: float
    theirs: float
    target: str
    note: str = ""

    @property
    def speedup(self):
        return self.theirs / self.ours

    def __str__(self):
        ratio = f"{self.speedup:.{0 if self.speedup >= 20 else 1 if self.speedup >= 1 else 2}f}×"
        cells = self.job, self.peer, duration(self.ours), duration(self.theirs), ratio, self.target, self.note
        return "| " + " | ".join(cells) + " |"


HEADER = (
    "| Job | Peer | vsmodel | Peer's time | Speed-up | Target | Accuracy |\n|---|---|--:|--:|--:|---|---|"
)


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def median_time(call, budget=2.0, warm=True):
    """The median of 3 to 15 calls after one warm-up, and the last call's result."""
    # Another library's BLAS threads spin for a while after its last call.
    time.sleep(0.3)
    if warm:
        call()
    times = []
    while len(times) < 3 or (sum(times) < budget and len(times) < 15):
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return statistics.median(times), result


def loosest(settings, run, is_accurate):
    """The first setting at which `run` is accurate enough, or None."""
    return next((setting for setting in settings if is_accurate(run(setting))), None)
