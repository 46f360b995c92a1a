"""Runs each model in tests/cases against the `# expect` lines at its end."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import vsmodel

CASES = sorted((Path(__file__).parent / "cases").rglob("*.vsm"))


@pytest.mark.filterwarnings("ignore::vsmodel.ConvergenceWarning")
@pytest.mark.parametrize("path", CASES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_case(path):
    wishes = re.findall(r"^# expect (.+?)\s*$", path.read_text(encoding="utf-8"), re.M)
    assert wishes
    if wishes[0].startswith("error at"):
        line, _, words = wishes[0].removeprefix("error at ").partition(":")
        with pytest.raises(vsmodel.ModelError) as caught:
            vsmodel.solve(path)
        diagnostics = caught.value.diagnostics
        assert line == "any" or int(line) in [d.line for d in diagnostics]
        said = " ".join(f"{d.message} {d.hint}" for d in diagnostics).lower()
        assert all(word.strip().lower() in said for word in words.split(","))
        return
    result = vsmodel.solve(path)
    assert (result.status == "converged") == ("unconverged" not in wishes)
    for wish in wishes:
        match wish.split(" ", 2):
            case ["zeros", name, count]:
                assert np.sum(result[name] == 0) == int(count.strip("= "))
            case ["objective", "=", value]:
                assert result.objective == pytest.approx(float(value), rel=1e-5)
            case [name, "=", value]:
                wanted = np.array(json.loads(value), float)
                assert result[name] == pytest.approx(wanted, abs=1e-3 * np.abs(wanted).max() or 1e-6)
            case other:
                assert other[-1] == "unconverged"
