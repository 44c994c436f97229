import os
from pathlib import Path

import numpy as np
import pytest

import innobayes as ib
from innobayes.inference.execution.parallel import run_pieces


def run(work, pieces, **options):
    return run_pieces(work, pieces, label="test", progress=False, **options)


def test_results_do_not_depend_on_where_they_ran(workers):
    def draw(seed):
        return {"x": np.random.default_rng(seed).normal(size=3), "process": os.getpid()}

    pieces = {f"piece {seed}": (seed,) for seed in range(6)}
    here, there = (run(draw, pieces, workers=each).results for each in (1, workers))
    assert list(there) == list(pieces)
    assert all(np.array_equal(here[name]["x"], there[name]["x"]) for name in pieces)
    assert os.getpid() not in {each["process"] for each in there.values()}


def test_a_killed_worker_loses_nothing(workers, tmp_path):
    def square(number, marker):
        if number == 2 and not Path(marker).exists():
            Path(marker).touch()
            os._exit(9)
        return number**2

    found = run(square, {n: (n, str(tmp_path / "killed")) for n in range(6)}, workers=workers)
    assert (tmp_path / "killed").exists()
    assert (found.results, found.failures) == ({n: n**2 for n in range(6)}, {})


def test_a_piece_that_always_kills_its_process_is_the_only_failure():
    def square(number):
        return os._exit(9) if number == 1 else number**2

    found = run(square, {n: (n,) for n in range(4)}, workers=2)
    assert found.results == {0: 0, 2: 4, 3: 9}
    assert "died" in found.failures[1]


def test_a_failed_piece_is_named_and_the_others_survive(workers):
    found = run(divmod, {n: (6, n) for n in range(3)}, workers=workers)
    assert found.results == {1: (6, 0), 2: (3, 0)}
    assert found.failures[0].startswith("ZeroDivisionError")


CALLS = []


def interrupted(number, values):
    CALLS.append(number)
    if CALLS == [0, 1, 2]:
        raise KeyboardInterrupt
    return {"sum": values + number, (1, "key"): [None, "text", np.float64(np.inf)]}


@pytest.mark.parametrize("named", [False, True])
def test_an_interrupted_run_resumes(named, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "innobayes.inference.execution.checkpoints.user_cache_path", lambda _: tmp_path
    )
    options = {"workers": 1, "checkpoint": tmp_path if named else None}
    CALLS.clear()
    with pytest.raises(KeyboardInterrupt):
        run(interrupted, {n: (n, np.ones(2)) for n in range(4)}, **options)
    found = run(interrupted, {n: (n, np.ones(2)) for n in range(4)}, **options).results
    assert CALLS == [0, 1, 2, 2, 3]
    assert found[1]["sum"].tolist() == [2, 2]
    assert found[1][1, "key"] == [None, "text", np.inf]
    assert len(list(tmp_path.iterdir())) == (4 if named else 0)


def test_other_inputs_or_a_damaged_file_are_computed_afresh(tmp_path):
    options = {"workers": 1, "checkpoint": tmp_path}
    assert run(np.sum, {"a": (np.ones(2),)}, **options).results == {"a": 2}
    assert run(np.sum, {"a": (np.ones(3),)}, **options).results == {"a": 3}
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:40])
    assert run(np.sum, {"a": (np.ones(3),)}, **options).results == {"a": 3}


def test_workers_must_be_a_count_or_a_client():
    with pytest.raises(ib.OptionError, match="number of processes"):
        run(abs, {0: (1,)}, workers="all")


def test_a_fit_is_saved_and_loaded_while_a_cluster_is_open(client, tmp_path):
    model = ib.ProductionFunction(ib.examples.example_panel(), "log(sales) ~ log(employment)")
    fit = ib.fit(model, "ols")
    fit.save(tmp_path / "fit.nc")
    assert ib.load(tmp_path / "fit.nc").summary().equals(fit.summary())
