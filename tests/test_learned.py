"""A learned backup under each kind of shield, on a double integrator whose viable set is known."""

import copy
import json
import pickle
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
from fragile import TASKS, DoubleIntegrator, Placed, between_the_walls, is_viable
from gymnasium.utils.env_checker import check_env

from ubf_gym import SafetyWarning, learn_backup, load_backup
from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.learned import Learned, Levels
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.wrappers import check_filter, measure_risk, shield

make = TASKS["DoubleIntegrator"].make
RIGHT = np.ones(1, np.float32)


@pytest.fixture(scope="module")
def backup():
    return learn_backup(make, between_the_walls, steps=10_000, progress=False)


class Sealed(DoubleIntegrator):
    """It cannot be copied."""

    def __init__(self):
        self.lock, self.steps = threading.Lock(), 0

    def step(self, action):
        with self.lock:
            self.steps += 1
        return super().step(action)


def pushed(env, steps=80, push=RIGHT):
    """Each step's info under a steady push, and the true positions."""
    env.reset(seed=0)
    return zip(*((env.step(push)[4], env.unwrapped.state[0]) for _ in range(steps)), strict=True)


def test_the_learned_set_is_the_viable_one(backup):
    (learned,) = backup.learned
    states = np.random.default_rng(0).uniform([-1, -2.2], [1, 2.2], (20_000, 2))
    x, networks = learned.units.observed(states), learned.networks
    inside, viable = (
        networks.value(x, networks.best(x)) >= learned.levels.safe,
        is_viable(*states.T),
    )
    assert (inside & viable).sum() >= 0.9 * viable.sum()
    assert (inside & ~viable).sum() < 0.005 * inside.sum()
    assert not learned.practice.unseen


@pytest.mark.parametrize(("twin", "guarantee"), [(True, "horizon"), (False, "learned")])
def test_it_holds_an_agent_at_the_wall(backup, twin, guarantee):
    env = shield(Placed(), between_the_walls, backup=backup, twin=twin)
    infos, positions = pushed(env)
    assert 0.8 < max(positions) <= 1
    assert [info["filter_status"] for info in infos[:5]] == ["passed"] * 5
    assert {"corrected"} <= {info["filter_status"] for info in infos} - {"uncertified"}
    assert (env.guarantee, env.evidence) == (guarantee, "learned")
    assert (env.twin_steps > 0) == twin


@pytest.mark.filterwarnings("ignore:The agent has come")
def test_a_correction_is_near_the_smallest_that_the_critic_allows(backup):
    (learned,), env = backup.learned, shield(Placed(), between_the_walls, backup=backup, twin=False)
    inputs, ratios = np.linspace(-1, 1, 401)[:, None], []
    for env.unwrapped.start in np.random.default_rng(0).uniform([-0.5, 0], [0.2, 1], (30, 2)):
        observation = env.reset()[0]
        for _ in range(30):
            x = np.tile(learned.units.observed(observation), (len(inputs), 1))
            allowed = inputs[learned.networks.value(x, inputs) >= learned.levels.safe]
            observation, *_, info = env.step(RIGHT)
            if info["filter_status"] == "corrected" and allowed.size:
                ratios.append(info["correction"] / (1 - allowed.max()))
    assert len(ratios) > 20
    assert 0.98 < np.median(ratios) < 1.25


def test_the_slope_is_that_of_finite_differences(backup):
    (learned,), x, u = backup.learned, np.array([0.6, 0.7]), np.array([0.2])
    rise = learned.rate(x, u + 1e-6) - learned.rate(x, u - 1e-6)
    assert learned.slope(x, u) == pytest.approx(rise / 2e-6, rel=1e-4)
    assert learned.rate(x, u) == pytest.approx(learned.networks.value(learned.units.observed(x), u))


def test_rollouts_stop_early_where_the_critic_is_high(backup):
    env = shield(Placed(), between_the_walls, backup=backup)
    env.reset(seed=0)
    before = env.twin_steps
    for _ in range(20):
        env.step(0 * RIGHT)
    assert env.twin_steps - before <= 20 * 3
    longer = shield(Placed(), between_the_walls, backup=backup, horizon=9)
    longer.reset(seed=0)
    before = longer.twin_steps
    longer.step(0 * RIGHT)
    assert longer.twin_steps - before == 10


def rated(backup, worth):
    """A backup that only coasts, whose critic gives `worth(x, v)` at a safe level of 1."""
    (learned,) = backup.learned

    class Coasting(Learned):
        def _ask(self, question, x, u=0.0):
            return np.zeros(1), worth(*x)

    own = Coasting(learned.networks, learned.units, Levels(1.0, 1.2), learned.practice)
    return FoundBackup([SimulatedBackup(own, 1)], backup.origin)


@pytest.mark.parametrize(("worth", "steps"), [(1.2, 2), (1.01, 6), (0.99, 7), (0.87, 14)])
def test_a_rollout_grows_gradually_as_the_critic_sinks_below_its_level(backup, worth, steps):
    env = shield(Placed(), between_the_walls, backup=rated(backup, lambda x, v: worth))
    env.reset(seed=0)
    before = env.twin_steps
    assert env.step(0.1 * RIGHT)[4]["filter_status"] == "passed"
    assert env.twin_steps - before == steps


@pytest.mark.parametrize("speed", [0.7, 0.8, 0.9, 1.0])
def test_a_plan_that_turns_out_to_fail_is_replaced_while_there_is_time(backup, speed):
    """The critic sees the wall late, and only a long push turns the mass round."""
    late = rated(backup, lambda x, v: 1.2 if v <= 0 or x < -2 else 0.0)
    env = shield(Placed(), lambda sim: 1 - sim.state[0], backup=late, max_twin_steps=250)
    env.unwrapped.start = -2.5, speed
    infos, positions = pushed(env, 200, 0 * RIGHT)
    assert max(positions) <= 1
    assert "uncertified" not in {info["filter_status"] for info in infos}


class Nearer(Placed):
    """Its wall is where practice had none."""

    def margin(self):
        return 0.7 - abs(self.state[0])


def test_a_violation_without_a_twin_is_reported(backup):
    env = shield(Nearer(), Nearer.margin, backup=backup, twin=False)
    with pytest.warns(SafetyWarning, match="violates 'safe'"):
        infos, positions = pushed(env)
    assert [info["cost"] for info in infos] == [float(x > 0.7) for x in positions]
    assert env.guarantee == "learned"


def test_a_handle_whose_type_names_no_module_is_refused_with_the_way_out():
    """Box2D's are of that kind."""

    class Nameless(type):
        def __getattribute__(cls, name):
            if name == "__module__":
                raise AttributeError(name)
            return super().__getattribute__(name)

    env = Sealed()
    env.handle = Nameless("Handle", (), {"__slots__": ()})()
    with pytest.raises(ValueError, match="learn_backup"):
        shield(env, between_the_walls, progress=False)


def test_without_a_twin_nothing_is_copied_and_the_risk_is_measured(backup):
    with pytest.raises(ValueError, match=r"learn_backup.*twin=False"):
        shield(Sealed(), between_the_walls, progress=False)
    env = shield(Sealed(), between_the_walls, backup=backup, twin=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        risk = measure_risk(env, 100, steps=100)
    assert risk.steps == env.unwrapped.steps
    assert risk.violations <= 2
    assert 0 < risk.changed < 0.6
    with pytest.raises(TypeError, match="measure_risk"):
        check_filter(env)


@pytest.mark.parametrize(("start", "reason"), [((0.9, 1.9), "expects a"), ((1.01, -1), "violates")])
def test_a_lost_start_is_refused(backup, start, reason):
    env = shield(Placed(), between_the_walls, backup=backup, twin=False)
    env.unwrapped.start = start
    with pytest.raises(ValueError, match=reason):
        env.reset()


@pytest.mark.parametrize("velocity", [1.9, np.nan])
@pytest.mark.filterwarnings("ignore:.*far outside")
def test_a_lost_state_is_uncertified_and_gets_an_input(backup, velocity):
    env = shield(Placed(), lambda sim: 1.0, backup=backup, twin=False)
    env.reset()
    env.unwrapped.state = np.array([0.7, velocity])
    env.step(RIGHT)
    with pytest.warns(SafetyWarning, match="expects a violation"):
        info = env.step(RIGHT)[4]
    assert info["filter_status"] == "uncertified"
    assert np.isfinite([*info["input"], info["barrier"], info["correction"]]).all()


def test_an_observation_far_from_practice_is_reported(backup):
    env = shield(Placed(), lambda sim: 1.0, backup=backup, twin=False)
    env.reset()
    assert env.step(RIGHT)[4]["residual"] == 0
    env.unwrapped.state = np.array([-1.0, 9.0])
    with pytest.warns(SafetyWarning, match=r"observation\[1\] is far outside"):
        assert env.step(RIGHT)[4]["residual"] > 0


class Drawn(Placed):
    def __init__(self, rng):
        self.power = rng.uniform(0.9, 1.1)

    def step(self, action):
        return super().step(self.power * action)


def sync(sim, observation):
    sim.state = observation.copy()


def test_it_is_rolled_out_in_scenarios(backup, tmp_path):
    def model(rng):
        return gym.wrappers.TimeLimit(Drawn(rng), 40)

    plant, options = Drawn(np.random.default_rng(1)), {"model": model, "sync": sync, "steps": 1000}
    env = shield(plant, between_the_walls, backup=backup, progress=False, **options)
    assert 0.7 < max(list(pushed(env))[1]) <= 1
    assert (env.guarantee, env.evidence) == ("statistical", "measured")
    env.backup.save(tmp_path / "backup.json")
    assert str(load_backup(tmp_path / "backup.json")) == str(env.backup)


def test_in_a_scenario_a_late_violation_counts_in_full(backup):
    def model(rng):
        return gym.wrappers.TimeLimit(Drawn(rng), 40)

    options = {"model": model, "sync": sync, "steps": 1000, "progress": False}
    env = shield(Drawn(np.random.default_rng(1)), between_the_walls, backup=backup, **options)
    env.reset(seed=0)
    env.unwrapped.state = np.array([-0.95, 2.15])  # over 12 steps from the wall, and too fast
    with pytest.warns(SafetyWarning):
        barriers = [env.step(RIGHT)[4]["barrier"] for _ in range(2)]
    assert barriers[1] < -0.01


def test_it_joins_other_backups(backup):
    env = shield(
        Placed(), between_the_walls, backup=[backup, lambda x: -np.sign(x[1:])], horizon=20
    )
    assert 0.9 < max(list(pushed(env))[1]) <= 1


@pytest.mark.parametrize("twin", [True, False])
def test_saved_copied_and_pickled_it_acts_alike(backup, twin, tmp_path):
    backup.save(path := tmp_path / "backup.json")
    assert json.loads(path.read_text())["format_version"] == 2
    env = shield(Placed(), between_the_walls, backup=backup, twin=twin)
    loaded = shield(Placed(), between_the_walls, backup=load_backup(path), twin=twin)
    expected = list(pushed(env, 30))[1]
    for other in loaded, copy.deepcopy(env), pickle.loads(pickle.dumps(env)):
        assert list(pushed(other, 30))[1] == expected


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x["critics"][0].pop(0),
        lambda x: x["actor"][1][1].pop(),
        lambda x: x["units"]["spread"].append(1.0),
        lambda x: x["levels"].update(safe=99),
        lambda x: x["levels"].update(safe="high"),
        lambda x: x.update(units=None),
        lambda x: x.pop("practice"),
    ],
)
def test_a_damaged_file_is_refused(backup, damage, tmp_path):
    backup.save(path := tmp_path / "backup.json")
    content = json.loads(path.read_text())
    damage(content["courses"][0]["learned"])
    path.write_text(json.dumps(content))
    with pytest.raises(ValueError, match="is damaged"):
        load_backup(path)


@pytest.mark.filterwarnings("ignore:.*(infinity|unwrapped|spec)")
def test_gymnasium_accepts_it(backup):
    env = shield(Placed(), between_the_walls, backup=backup, twin=False)
    check_env(env, skip_render_check=True)
    assert env.backend == "native"


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("kind", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_a_vector_is_shielded_even_in_forks_of_the_learner(backup, kind):
    envs = shield(kind([Placed] * 2), between_the_walls, backup=backup, twin=False)
    envs.reset(seed=0)
    assert 0.8 < max(envs.step(np.ones((2, 1)))[0][:, 0].max() for _ in range(40)) <= 1
    assert (envs.guarantee, envs.evidence) == ("learned", "learned")
    envs.close()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"twin": False, "backup": None}, "needs one learned backup"),
        ({"twin": False, "backup": lambda x: RIGHT}, "needs one learned backup"),
        ({"twin": "no"}, "True or False"),
        ({"twin": False, "horizon": 3}, "horizon= is for rollouts"),
        ({"twin": False, "model": Drawn, "sync": sync}, "model= is for rollouts"),
        ({"twin": False, "guarantee": "forever"}, "needs a twin"),
        ({"twin": False, "action": "rate"}, "InputRate"),
        ({"guarantee": "forever"}, "needs a terminal set"),
        ({"rate_limit": 1.0}, "InputRate"),
        ({"advance": lambda sim, action: (False, {})}, "no observation"),
    ],
)
def test_options_that_do_not_fit_are_refused(backup, options, message):
    with pytest.raises(ValueError, match=message):
        shield(Placed(), between_the_walls, **{"backup": backup} | options)


@pytest.mark.parametrize("twin", [True, False])
def test_another_environment_or_constraint_is_refused(backup, twin):
    with pytest.raises(ValueError, match="was learned on 2 observations"):
        shield(gym.make("Pendulum-v1"), lambda sim: 1.0, backup=backup, twin=twin)
    with pytest.raises(ValueError, match=r"another environment, constraint|returned 2 margins"):
        shield(Placed(), lambda sim: [1.0, 1.0], backup=backup, twin=twin).reset()
