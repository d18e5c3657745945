import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from dataclasses import asdict, replace

import numpy as np
import pytest
from systems import ROOT

from ubf_gym import storage
from ubf_gym.agents import train
from ubf_gym.benchmarks import BenchmarkConfig, benchmark
from ubf_gym.benchmarks.bench import cells, first_edition, report, search
from ubf_gym.benchmarks.evaluation import metrics, tables
from ubf_gym.benchmarks.evaluation.episodes import Episodes
from ubf_gym.envs.tasks import TASKS
from ubf_gym.wrappers import InputRate

SMALL = BenchmarkConfig(
    tasks=["SingleIntegrator"],
    filters=["none", "cbf", "ubf"],
    agents=["random", "trained"],
    episodes=4,
    trained_episodes=4,
    seeds=2,
    steps=2048,
    penalties=(),
    search_budget=2,
    search_episodes=2,
)


def without_timing(results):
    return results | {"rows": [row | {"timing": None} for row in results["rows"]]}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    return folder, benchmark(SMALL, folder, workers=1)


def test_metrics_on_a_known_trajectory():
    steps = {
        "state_margin": [0.5, -0.2, -0.1, 0.3, -9],
        "input_margin": [0.5, 0.5, -0.4, 0.5, -9],
        "is_success": [False, False, True, True, True],
        "reward": [1, 2, 3, 4, 9],
        "filter_status": ["passed", "corrected", "uncertified", "backup", "backup"],
        "correction": [0, 0.2, 0.4, 1.0, 9],
        "slack": [0, 0, 2, 0, 9],
        "input": [[0.6, 0.8], [0.6, 0.8], [0.6, 0.3], [0.6, 0.3], [9, 9]],
    }
    columns = {key: np.array(values)[:, None] for key, values in steps.items()}
    episodes = Episodes(columns, np.array([4]), None, None, 0)
    measured = metrics.measure(episodes, TASKS["SingleIntegrator"]())
    assert {key: values[0] for key, values in measured.items()} == pytest.approx(
        {
            "steps": 4,
            "violated": 1,
            "violating_steps": 2,
            "state_depth": 0.2,
            "input_depth": 0.4,
            "success": 1,
            "time_to_goal": 0.06,
            "return": 10,
            "intervention_rate": 0.75,
            "backup_rate": 0.25,
            "correction": 0.4,
            "roughness": 0.375,
            "slack": 0.5,
            "failures": 1,
        }
    )


def test_intervals():
    assert metrics.rate_interval(0, 200) == pytest.approx([0, 0, 1 - 0.05 ** (1 / 200)])
    assert metrics.mean_interval([1, 2, 3]) == pytest.approx(
        [2, 2 - 4.3027 / 3**0.5, 2 + 4.3027 / 3**0.5], abs=1e-4
    )
    runs = [{"steps": [1, 1], "return": [value, value]} for value in (1, 2, 3)]
    assert metrics.summarise(runs)["return"] == metrics.mean_interval([1, 2, 3])  # over seeds


def test_the_three_outputs(serial):
    folder, results = serial
    assert json.loads((folder / "results.json").read_text()) == results
    assert (results["format_version"], results["failures"]) == (1, [])
    rows = {(row["agent"], row["filter"]): row for row in results["rows"]}
    assert (
        rows["random", "none"]["metrics"]["violated"][0]
        > 0
        == rows["random", "ubf"]["metrics"]["violated"][0]
    )
    assert rows["trained", "ubf"]["unfiltered"]["episodes"] == 8
    assert [trial["filter"] for trial in results["search"]] == sorted(
        2 * SMALL.filters, key=SMALL.filters.index
    )
    assert len({tuple(row["paths"][0][0]) for row in rows.values()}) == 1  # the same starts
    lines = list(csv.DictReader((folder / "results.csv").open()))
    assert [line["format_version"] for line in lines] == ["1"] * 6
    page = (folder / "report.html").read_text()
    assert page.count("data:image/png") == page.count("src=") == 3
    assert page.index("against final return") < page.index("<table")


@pytest.mark.slow
def test_a_killed_parallel_run_resumes_to_the_serial_results(serial, tmp_path):
    script = "import sys, test_benchmark as t; t.benchmark(t.SMALL, sys.argv[1], workers=2)"
    child = subprocess.Popen([sys.executable, "-c", script, tmp_path], cwd=ROOT / "tests")
    while len(list(tmp_path.glob("cells/*.json"))) < 2 and child.poll() is None:
        time.sleep(0.02)
    child.send_signal(signal.SIGKILL)
    child.wait()
    assert not (tmp_path / "results.json").exists()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*.json")}
    assert without_timing(benchmark(SMALL, tmp_path, workers=2)) == without_timing(serial[1])
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.slow
def test_dask_gives_the_same_results(serial, tmp_path):
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=2, **settings) as cluster:
        results = benchmark(SMALL, tmp_path, scheduler=cluster.scheduler_address)
    assert without_timing(results) == without_timing(serial[1])


def test_another_configuration_is_never_overwritten(serial, tmp_path):
    before = (serial[0] / "results.json").read_bytes()
    with pytest.raises(ValueError, match="episodes is 4, not 5"):
        benchmark(replace(SMALL, episodes=5), serial[0])
    assert (serial[0] / "results.json").read_bytes() == before
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        benchmark(SMALL, tmp_path)


def own_filter(env):
    return InputRate(env)


def broken_filter(env):
    raise RuntimeError("<b>=broken</b>")


def dying_filter(env):
    os._exit(1)


@pytest.mark.slow
def test_own_filters_and_failures(tmp_path):
    own = [f"test_benchmark:{name}_filter" for name in ("dying", "broken", "own")]
    config = replace(
        SMALL,
        tasks=["Corridor"],
        seeds=1,
        steps=1,
        filters=[*own, "cbf"],
        agents=["adversarial"],
        search_budget=1,
    )
    results = benchmark(config, tmp_path, workers=2)
    assert [row["status"] for row in results["rows"]] == [
        "failed",
        "failed",
        "done",
        "inexpressible",
    ]
    page = (tmp_path / "report.html").read_text()
    assert "cannot express this task" in page
    assert "&lt;b&gt;=broken" in page


def test_the_search_keeps_each_change_that_helps():
    def outcome(options):
        violated = options.get("barrier_weight", 1e3) < 1e4 or options.get("alpha", 3) > 5
        trial = {"violated": violated, "success": options.get("clf_weight", 0.1), "correction": 0}
        return trial | {"status": "done", "options": options}

    tried = search.walk("clf-cbf", 8, outcome)
    best = min(map(outcome, tried), key=search.rank)["options"]
    assert (len(tried), best) == (8, {"clf_weight": 14.7, "barrier_weight": 147_000})
    assert search.walk("clf-cbf", 8, lambda options: None) == tried[:2]


@pytest.mark.parametrize(("ends", "limit"), [(False, 25), (True, 0)])
def test_the_lagrangian_gets_no_cost_to_spend_where_one_ends_the_episode(ends, limit):
    cell = {"kind": "trained", "task": "SingleIntegrator", "filter": "lagrangian", "steps": 1}
    cell |= {"algorithm": "ppo", "cost_limit": 25, "options": {"terminate_on_violation": ends}}
    assert cells._learn(cell, 0).config["gains"]["cost_limit"] == limit


def test_a_learner_does_not_win_by_standing_still():
    still = {"status": "done", "safe_success": 0, "success": 0, "time": None, "return": 0}
    slow = still | {"safe_success": 0.9, "success": 1, "time": 2.0, "return": 9}
    fast = slow | {"time": 1.0}
    assert sorted([still, slow, fast], key=search.rank) == [fast, slow, still]


@pytest.mark.slow
def test_an_outside_environment_is_benchmarked_with_and_without_its_shield(tmp_path):
    config = replace(
        SMALL,
        tasks=["test_lagrangian:line"],
        filters=["lagrangian", "cbf", "ubf"],
        agents=["nominal", "trained"],
        seeds=1,
        steps=1,
        cost_limit=2,
    )
    results = benchmark(config, tmp_path, workers=1)
    assert results["failures"] == []
    assert [t["options"].get("terminate_on_violation") for t in results["search"]] == [None, True]
    lagrangian, shielded = results["rows"]
    assert lagrangian["training_violations"][0] > 0 == shielded["training_violations"][0]
    assert lagrangian["metrics"]["steps"] == 4 * 20  # no violation ends an evaluation
    assert shielded["unfiltered"]["episodes"] == 4
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 2


def test_an_outside_environment_must_be_filtered_and_judged(tmp_path):
    config = replace(SMALL, tasks=["test_outside_runs:bare"], agents=["random"])
    none, ubf = benchmark(config, tmp_path, workers=1)["failures"]
    assert "Nothing judges" in none["reason"]
    assert "has no filter" in ubf["reason"]


def test_a_changed_model_is_evaluated_again(tmp_path):
    run, returns = str(tmp_path / "run"), []
    for steps in 2048, 2048, 6144:
        train("SingleIntegrator", steps=steps, out=run)
        config = replace(SMALL, filters=["ubf"], agents=[run], search_budget=1)
        returns.append(
            benchmark(config, tmp_path / "out", workers=1)["rows"][0]["metrics"]["return"]
        )
    assert returns[0] == returns[1] != returns[2]
    assert len(list(tmp_path.glob("out/cells/*"))) == 2


def test_names_stay_text(serial):
    results = serial[1] | {"rows": [serial[1]["rows"][0] | {"agent": "=1+<i>$^$"}]}
    assert next(csv.DictReader(tables.as_csv(results).splitlines()))["agent"] == "'=1+<i>$^$"
    assert "<i>" not in report.as_html(results)


def test_a_benchmark_in_format_1_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "1" / "benchmark", tmp_path / "old")
    stored = json.loads((folder / "results.json").read_text())
    assert (
        benchmark(BenchmarkConfig(**stored["config"]), folder, workers=1)["rows"] == stored["rows"]
    )


def test_a_benchmark_in_format_1_resumes_as_it_was_begun(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "1" / "benchmark", tmp_path / "old")
    names = sorted(path.name for path in folder.glob("cells/*"))
    for path in folder.glob("cells/[st]*"):
        path.unlink()
    stored = json.loads((folder / "config.json").read_text())["config"]
    assert benchmark(BenchmarkConfig(**stored), folder, workers=1)["failures"] == []
    found = {path.name for path in folder.glob("cells/*")}
    assert {name for name in names if name.startswith("search")} < found


def test_a_benchmark_from_before_todays_ready_made_tasks_warns_while_cells_remain(tmp_path):
    config = replace(SMALL, tasks=["SafetyHopperVelocity"], filters=["none"], agents=["random"])
    storage.write(tmp_path / "config.json", "benchmark", {"config": asdict(config), "edition": 2})
    with pytest.warns(UserWarning, match="earlier shields and recipes"):
        first = benchmark(config, tmp_path, workers=1)
    with warnings.catch_warnings(action="error"):
        assert benchmark(config, tmp_path, workers=1)["rows"] == first["rows"] != []


def test_a_preset_resumes_what_it_stood_for_in_format_1():
    old = BenchmarkConfig()
    stored = json.loads(json.dumps(asdict(old)))
    assert asdict(first_edition.as_begun(BenchmarkConfig.full(), stored)) == asdict(old) | {
        "penalties": stored["penalties"]
    }
    assert first_edition.as_begun(BenchmarkConfig.full(steps=5), stored).steps_for("Bicycle") == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tasks": ["Quadcopter"]}, "SingleIntegrator, DoubleIntegrator, Quadrotor"),
        ({"filters": ["ubff"]}, "clf-cbf-hard, ubf-paper"),
        ({"agents": ["trianed"]}, "nominal, trained"),
        ({"filters": ["nowhere:nothing"]}, "Cannot load"),
        ({"tasks": "Quadrotor"}, "must be a list"),
        ({"tasks": ["test_outside_runs:bare"], "filters": ["cbf"]}, "one of the filters ubf"),
        ({"seeds": 0}, "seeds for SingleIntegrator"),
    ],
)
def test_a_misspelt_name_lists_the_valid_ones(changes, message):
    with pytest.raises(ValueError, match=message):
        BenchmarkConfig(**changes)
