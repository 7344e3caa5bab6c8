"""The command that fits rates.json again finds rates that are known, and writes a file that the package can use."""

import copy
import json
import random

import pytest

from lri_cuda._paths.passes import RATES
from tools import fit_rates


def test_it_finds_the_rates_that_made_the_times():
    rng, true = random.Random(0), {"tap": 0.5, "response": 3.0}
    works = [{"tap": rng.uniform(1, 100), "response": rng.uniform(1, 20)} for _ in range(200)]
    samples = [(work, sum(true[kind] * count for kind, count in work.items())) for work in works]
    found = fit_rates.fitted({"tap": 1.0, "response": 1.0, "never timed": 7.0}, samples)
    assert {kind: found[kind] for kind in true} == pytest.approx(true, rel=0.02)
    assert found["never timed"] == pytest.approx(7.0, rel=0.5)


@pytest.mark.parametrize(("what", "part"), [("passes", "passes"), ("planners", "planner")])
def test_the_command_rewrites_the_cpus_figures_alone(what, part, tmp_path, monkeypatch, matmul_precision):
    before = copy.deepcopy(RATES)
    for family in RATES:  # the command changes them in place
        monkeypatch.setitem(RATES, family, copy.deepcopy(RATES[family]))
    matmul_precision("ieee")
    monkeypatch.setitem(fit_rates._FORWARD_NANOSECONDS, "cpu", 1)
    monkeypatch.setattr(fit_rates, "_CLEAR_GAIN", 2)  # so that noise moves some constant
    fit_rates.main([what, "--layers", "2", "--repeats", "2", "--out", str(tmp_path / "rates.json")])
    after = json.loads((tmp_path / "rates.json").read_text())
    changed = {family for family in before if after[family][part] != before[family][part]}
    assert changed
    assert changed <= {"cpu_bricks", "cpu_mixed"}
    assert all(after[family][part].keys() == before[family][part].keys() for family in before)
