"""The paper's problems and parameters, and one run of one method."""

import re
import time
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

import vsmodel

HERE = Path(__file__).parent
IMAGE_SIDE = 256


class Case(NamedTuple):
    """A column of a table. `image` is empty for sparse recovery."""

    m: int
    n: int
    err: float
    image: str = ""


class Method(NamedTuple):
    """A row of a table."""

    label: str
    model: str
    name: str
    options: dict[str, float]
    from_zero: bool = False

    @property
    def is_certified(self) -> bool:
        """Whether it runs to a certificate, in place of the paper's stopping rule."""
        return self.name == "auto" or "multipliers" in self.options


class Record(NamedTuple):
    """What the tables keep of a run. A report that its model lacks is NaN."""

    status: str
    iterations: int
    seconds: float
    objective: float
    residual: float
    error: float
    res: float
    snr_db: float


class Table(NamedTuple):
    cases: list[Case]
    methods: list[Method]
    reports: tuple[str, ...]


def _vsapg(model: str) -> Method:
    # mu1 = ξ/2 and theta are not in the paper.
    options = {"alpha": 0.2, "beta": 0.99, "L11": 5, "L22": 5, "mu1": 1.5, "theta": 1 / 3}
    return Method("VsaPG", model, "vsapg", options)


def _extended(model: str) -> Method:
    return Method("VsaPG, both options", model, "vsapg", {"continuation": True, "multipliers": True})


def _palm_family(model: str, constant: float) -> list[Method]:
    steps = {"c": constant, "d": constant}
    inertial = steps | {"alpha": 0.2, "beta": 0.2}
    return [
        Method("PALM", model, "palm", steps),
        Method("iPALM", model, "ipalm", inertial),
        Method("GiPALM", model, "gipalm", inertial),
        Method("NiPALM", model, "nipalm", inertial | {"centre": 0.2, "lookahead": 0.2}),
        Method("PALM, derived steps", model, "palm", {}),
    ]


def _sizes(*sizes: tuple[int, int]) -> list[Case]:
    return [Case(m, n, 1e-6) for m, n in sizes]


def _errors(m: int, n: int) -> list[Case]:
    return [Case(m, n, err) for err in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)]


AUTO_SPLIT = Method("auto, split", "split_gap", "auto", {}, from_zero=True)
_AUTO_UNSPLIT = Method("auto, unsplit", "unsplit_change", "auto", {}, from_zero=True)
_VSAPG_FROM_ZERO = _vsapg("split_gap")._replace(label="VsaPG, zero start", from_zero=True)
_RECOVERING = [_extended("split_gap"), AUTO_SPLIT, _AUTO_UNSPLIT]
_AGAINST_PALM = [_vsapg("split_gap"), *_palm_family("split_gap", 18), *_RECOVERING]
_AGAINST_PG = [
    _vsapg("split_change"),
    Method("PG", "unsplit_change", "pg", {}),
    _extended("split_gap"),
    _AUTO_UNSPLIT,
]
_ON_IMAGES = [
    _vsapg("split_denoise"),
    *(method for method in _palm_family("split_denoise", 30) if method.name != "ipalm"),
    _extended("split_denoise"),
    Method("auto", "split_denoise", "auto", {}),
]
_IMAGES = [Case(IMAGE_SIDE, IMAGE_SIDE, 1e-2, name) for name in ("astronaut", "camera", "cat")]

TABLES = {
    1: Table(_errors(128, 512), [*_AGAINST_PALM, _VSAPG_FROM_ZERO], ("error",)),
    2: Table(_sizes((128, 512), (256, 1024), (512, 2048), (1024, 4096)), _AGAINST_PALM, ("error",)),
    3: Table(_sizes((500, 1000), (1000, 2000), (3000, 6000), (4000, 8000)), _AGAINST_PALM, ("res", "error")),
    4: Table(_errors(1500, 3000), _AGAINST_PG, ("error",)),
    5: Table(_sizes((500, 1000), (1000, 2000), (1500, 3000), (3000, 6000)), _AGAINST_PG, ("error",)),
    6: Table(_IMAGES, _ON_IMAGES, ("snr_db",)),
}


@lru_cache(maxsize=1)
def instance(m: int, n: int, image: str, seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The data of a problem, and the start that all the paper's methods share."""
    rng = np.random.default_rng(seed)
    if image:
        clean = np.asarray(Image.open(HERE.parent / "data" / f"{image}_256.png").resize((n, m))) / 255
        noisy = clean + 0.01 * rng.standard_normal(clean.shape)
        return {"clean": clean, "noisy": noisy}, {"x": noisy}
    C = rng.standard_normal((m, n))
    C /= np.linalg.norm(C, axis=0)
    truth, nonzeros = np.zeros(n), round(0.03 * n)
    truth[rng.choice(n, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    b = C @ truth + np.sqrt(1e-3) * rng.standard_normal(m)
    return {"C": C, "b": b, "truth": truth}, dict.fromkeys("xy", rng.standard_normal(n))


@cache
def _text(model: str, to_certificate: bool) -> str:
    text = (HERE / f"{model}.vsm").read_text(encoding="utf-8")
    return re.sub(r"(?m)^stop when .*$", "", text) if to_certificate else text


def start_of(method: Method, case: Case, seed: int) -> dict[str, Any] | None:
    if method.from_zero:
        return None
    start = instance(case.m, case.n, case.image, seed)[1]
    return {"x": start["x"]} if method.model == "unsplit_change" else start


def run(
    method: Method, case: Case, seed: int, callback: Callable[[Any], None] | None = None, **limits: float
) -> vsmodel.Result:
    """Its `seconds` are processor time, and include compiling, where some methods compute their step."""
    cap = {} if method.is_certified else {"max_iter": 500 if case.image else 5000}
    data, start = instance(case.m, case.n, case.image, seed)[0], start_of(method, case, seed)
    options = method.options | cap | limits
    began = time.process_time()
    text = _text(method.model, method.is_certified)
    solver = vsmodel.compile(text, data, {"err": case.err}, method.name, **options)
    result = solver.solve(init=start, callback=callback)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    result.seconds = time.process_time() - began
    return result


def record(result: vsmodel.Result) -> Record:
    known = vars(result) | result.reports
    return Record._make(known.get(name, np.nan) for name in Record._fields)
