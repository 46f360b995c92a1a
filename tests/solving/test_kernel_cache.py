import os
import subprocess
import sys

SCRIPT = """
import sys, numpy as np, vsmodel
rng = np.random.default_rng(0)
data = {"A": rng.standard_normal((100, 300)), "b": rng.standard_normal(100)}
result = vsmodel.solve("data A\\ndata b\\nvar x[300]\\nminimize sum_squares(A @ x - b) + 3 * norm1(x)", data)
print(result.status, round(result.objective, 8), "numba" in sys.modules, "sympy" in sys.modules)
"""


def start(cache, prelude="import numba"):
    environment = os.environ | {"VSMODEL_CACHE_DIR": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-c", prelude + SCRIPT], env=environment, stdout=subprocess.PIPE, text=True
    )


def test_cache_survives_races_damage_and_an_unusable_folder(tmp_path):
    status, objective, *imported = start(tmp_path, prelude="").communicate()[0].split()
    assert status == "converged" and imported == ["False", "False"]
    answers = [process.communicate()[0] for process in [start(tmp_path), start(tmp_path)]]
    stored = list(tmp_path.rglob("*.nb[ic]"))
    assert stored
    for path in stored:
        path.write_bytes(path.read_bytes()[:40])
    answers += [process.communicate()[0] for process in [start(tmp_path), start(stored[0] / "not a folder")]]
    assert [answer.split()[:2] for answer in answers] == [["converged", objective]] * 4
