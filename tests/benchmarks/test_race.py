"""The race's verdicts and pages, on made-up runs."""

import json

import pytest
from benchmarks.racing import pages, record
from benchmarks.racing.engines import MODELS, PEERS
from benchmarks.racing.heats import line_up
from benchmarks.racing.verdicts import judge


def estimate(engine, mean, rhat=1.0):
    return {"engine": engine, "means": [0.0, mean], "errors": [0.1, 0.1], "rhat": rhat}


@pytest.mark.parametrize(
    ("runs", "verdicts"),
    [
        ([("ppl", 0), ("nutpie", 0.3), ("stan", -0.3)], ["right", "right", "right"]),
        ([("ppl", 0), ("nutpie", 1), ("stan", 0)], ["right", "wrong", "right"]),
        ([("ppl", 1), ("ppl", 1), ("nutpie", 0), ("stan", 0)], ["wrong", "wrong", "right", "right"]),
        ([("ppl", 0), ("ppl", 0), ("stan", 1)], ["wrong", "wrong", "wrong"]),
        ([("ppl", 0), ("nutpie", 1, 1.5), ("stan", 0, float("nan"))], ["right", "not mixed", "not mixed"]),
    ],
    ids=["agreement", "a peer is outvoted", "ppl is outvoted", "a tie", "unmixed chains have no vote"],
)
def test_a_run_is_judged_by_the_other_libraries(runs, verdicts):
    runs = [*(estimate(*run) for run in runs), {"engine": "jags", "verdict": "failed"}]
    judge(runs)
    assert [run["verdict"] for run in runs] == [*verdicts, "failed"]


def judged(engine, ess, process, verdict="right"):
    return {"engine": engine, "draws": 1000, "ess": ess, "seconds": 2.0, "process": process, "verdict": verdict}


def figures():
    models = {
        "pumps": [judged("ppl", 8000, 1.0), judged("nutpie", 2000, 9.0), judged("nutpie-lowrank", 4000, 8.0)],
        "coal": [judged("ppl", 6400, 1.0), judged("jags", 200, 1.0)],
        "lynx": [judged("ppl", 100, 4.0), judged("nutpie", 9000, 1.0, "wrong"), judged("stan", 200, 3.0)],
    }
    return {"setting": "Nowhere.", "models": models}


def test_ratios_are_to_the_best_peer_that_was_right_and_a_wrong_one_is_shown():
    passages = pages.passages(figures())
    assert "| pumps |  | 4,000 | 2,000 |  | nutpie, low rank | **2.0** | 1.0 | 8.0 |" in passages["small"]
    assert "| lynx |  | 50.0 | wrong | 100 | Stan | **0.50** | 4.0 | wrong | 3.0 |" in passages["hard"]
    assert "| ESS/s, over the best peer's | **8.0** on 2 | **0.50** on 1 |" in passages["means"]
    assert "lynx, by nutpie: wrong" in passages["verdicts"]
    assert "Stan answers before that of `ppl` on lynx (0.75)" in passages["close"].replace("\n", " ")


def test_the_readme_gives_no_ratio_if_ppl_was_wrong():
    models = figures()["models"]
    models["coal"][0]["verdict"] = "wrong"
    assert pages.headline(models) == "In the last race, `ppl` failed or was contradicted on coal."


def test_only_marked_passages_are_rewritten():
    page = "Before.\n<!-- race.py: setting -->\n{}<!-- end -->\nAfter.\n"
    assert pages.rewritten(page.format("Stale.\n"), figures()) == page.format("\nNowhere.\n\n")


def test_saved_figures_load_as_they_were(tmp_path, monkeypatch):
    monkeypatch.setattr(record, "FIGURES", tmp_path / "race.json")
    record.save(figures())
    assert record.load() == json.loads(record.FIGURES.read_text()) == figures()


def test_each_model_has_usual_peers_that_can_run_it():
    for name in MODELS:
        assert set(line_up(name)) <= set(line_up(name, PEERS))
        assert line_up(name)
