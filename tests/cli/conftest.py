import json
from typing import NamedTuple

import pytest

from vsmodel.cli.main import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs in a folder that holds shrink.vsm, whose answer is x = [2, 0, -1] with objective 4.125."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.csv").write_text("3\n0.5\n-2\n")
    (tmp_path / "shrink.vsm").write_text(
        'data b[n] = load("b.csv")\nparam lam = 1\nvar x[n]\n'
        "minimize 0.5 * sum_squares(x - b) + sum(lam * abs(x))\nreport total = sum(x)\n"
    )
    return lambda *words: Ran(main(words), *capsys.readouterr())
