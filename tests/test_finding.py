"""`find_backup` on models and on simulators, and the files that it saves."""

import json

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from stable_baselines3 import PPO
from systems import DT, ROOT, Cart, drive
from test_shield import Slider, furthest, walls

from ubf_gym import (
    Ball,
    Box,
    Constraint,
    InputNorm,
    Model,
    SafetyFilter,
    find_backup,
    load_backup,
    lqr_backup,
)
from ubf_gym.wrappers import UBFSafetyFilter, check_filter, shield

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
CART = Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=DT)
TRACK = Box(-1, 1, name="track")


def attacked(safety, x, u, steps=400):
    """The states under full rates that switch at random, none of which may be uncertified."""
    random, limit = np.random.default_rng(0), safety.rate_limit
    rates = iter(np.repeat(random.choice([-1, 1], (steps // 40, len(limit))) * limit, 40, axis=0))
    states, inputs, results = drive(safety, x, u, lambda x, u: next(rates), steps)
    assert all(map(safety.spec.contains, states, inputs))
    assert "uncertified" not in [result.status for result in results]
    return states


def test_a_model_needs_nothing_but_its_specification():
    model = Model(lambda x, u: jnp.concatenate([x[2:], u]), state_dim=4, input_dim=2, dt=DT)
    spec = Box([-1, -1], [4, 4]) & ~Ball([2, 2], 0.6) & InputNorm(10)
    backup = find_backup(model, spec, 50, seconds=20)
    assert backup.guarantee == "forever"
    states = attacked(SafetyFilter(model, spec, 50, backup), np.zeros(4), np.zeros(2))
    assert states[:, :2].max() > 3.7


def test_it_solves_for_an_unstable_equilibrium_away_from_zero():
    def arm(x, u):
        return jnp.stack([x[1], 9 * jnp.sin(x[0]) + u[0]])

    model, spec = Model(arm, state_dim=2, input_dim=1, dt=DT), Box(0.3, 0.9) & InputNorm(12)
    safety = SafetyFilter(model, spec, 60, find_backup(model, spec, 60, seconds=20))
    assert np.ptp(attacked(safety, [0.6, 0], [-9 * np.sin(0.6)])[:, 0]) > 0.4


def test_steady_motion_counts_as_rest():
    """A follower whose leader never stops, in the road's own coordinates."""

    def road(x, u):
        return jnp.stack([x[1], u[0] - 0.1 * x[1], 5.0])

    model = Model(road, state_dim=3, input_dim=1, dt=0.1)
    spec = Constraint(lambda x, u: x[2] - x[0] - 1) & Constraint(lambda x, u: 6 - x[2] + x[0])
    backup = find_backup(model, spec & InputNorm(3), 10, start=[0, 5, 3], seconds=20)
    assert backup.guarantee == "forever"
    states = attacked(SafetyFilter(model, spec & InputNorm(3), 10, backup), [0, 5, 3], [0.5])
    assert states[-1, 0] > 190
    assert np.ptp(states[:, 2] - states[:, 0]) > 3


def test_a_models_own_policy_gets_its_terminal_set():
    def brake(x, u):
        return (jnp.clip(-5 * x[1], -1.8, 1.8) - u) / DT

    backup = find_backup(
        CART, TRACK, 30, policy=brake, action_space=Cart().action_space, seconds=10
    )
    env = UBFSafetyFilter(
        gym.wrappers.TimeLimit(Cart(), 200), SafetyFilter(CART, TRACK, 30, backup)
    )
    assert (env.guarantee, str(backup)[:11]) == ("forever", "your policy")
    report = check_filter(env, steps=1000)
    assert report.ok, str(report)


def test_an_equilibrium_may_be_rounded():
    def spring(x, u):
        return jnp.stack([x[1], u[0] + 1 - 3 * x[0]])

    model = Model(spring, state_dim=2, input_dim=1, dt=DT)
    backup = lqr_backup(model, TRACK, 30, ([0.333, 0], [0]))
    assert SafetyFilter(model, TRACK, 30, backup).certifies([0.3, 0.1], [0])


def linear_ppo():
    """An SB3 model whose action is −2·x − 3·v."""
    model = PPO("MlpPolicy", Slider(), policy_kwargs={"net_arch": []}, device="cpu")
    model.policy.action_net.weight.data[:] = model.policy.action_net.weight.new([[-2, -3]])
    return model


@pytest.mark.parametrize("make", [lambda: lambda seen: [-2 * seen[0] - 3 * seen[1]], linear_ppo])
def test_a_simulators_own_policy_gets_its_terminal_set(make, tmp_path):
    policy = make()
    find_backup(Slider(), walls, policy=policy, steps=16_000).save(tmp_path / "backup.json")
    with pytest.raises(ValueError, match="pass that as policy="):
        load_backup(tmp_path / "backup.json")
    env = shield(Slider(), walls, backup=load_backup(tmp_path / "backup.json", policy))
    env.reset(seed=0)
    assert 0.9 < furthest(env, 3.0, 60) <= 1
    assert env.guarantee == "forever"


def test_a_policy_is_trained_where_nothing_simpler_serves():
    class Switchboard(Slider):
        """Its actions are in no order, so no input lies between two of them."""

        action_space = gym.spaces.Discrete(3)

        def step(self, action):
            self.x = self.x + DT * np.array([self.x[1], 2 * self.x[0] + [3, -3, 3][action]])
            return self.x.copy(), 0.0, False, False, {"place": self.x[0]}

    env = shield(Switchboard(), walls, seconds=20)
    env.reset(seed=0)
    assert max(abs(env.step(2)[4]["place"]) for _ in range(300)) <= 1
    assert "trained" in str(env.backup)


def test_a_vehicle_that_cannot_stop_looks_a_whole_turn_ahead():
    class Glider(Slider):
        def reset(self, **settings):
            super().reset(**settings)
            self.x = np.array([0, 0, 10 * self.x[0]])
            return self.x[:2].copy(), {}

        def step(self, action):
            turn = 0.6 * (action[0] - 0.5)
            self.x = self.x + 0.1 * np.array([np.cos(self.x[2]), np.sin(self.x[2]), turn])
            return self.x[:2].copy(), 0.0, False, False, {"place": np.abs(self.x[:2]).max()}

    env = shield(Glider(), lambda sim: 3 - np.abs(sim.x[:2]), seconds=17)
    for seed in range(4):
        env.reset(seed=seed)
        assert 2.9 < furthest(env, 0.5, 200) <= 3


def test_a_horizon_can_be_asked_for():
    env = shield(Slider(), walls, guarantee="horizon", seconds=10)
    env.reset(seed=0)
    assert 0.9 < furthest(env, 3.0) <= 1
    assert env.guarantee == "horizon"


def test_where_there_is_none_it_says_what_it_tried():
    runaway = Model(lambda x, u: 1 + x**2 + u**2, state_dim=1, input_dim=1, dt=DT)
    with pytest.raises(
        ValueError, match=r"Tried: the constant input.*trained.*Give a policy.*learn_"
    ):
        find_backup(runaway, Constraint(lambda x, u: 1 - x[0]), 10, seconds=2, guarantee="forever")


def test_a_seed_decides_the_result_and_a_file_keeps_it(tmp_path, capsys):
    for name, seed in ("one", 0), ("same", 0), ("other", 1):
        find_backup(CART, TRACK, 30, seed=seed, seconds=8, progress=True).save(tmp_path / name)
    assert "Finding a backup" in capsys.readouterr().err
    load_backup(tmp_path / "one").save(tmp_path / "again")
    one, same, again, other = (
        (tmp_path / n).read_text() for n in ("one", "same", "again", "other")
    )
    assert one == same == again != other
    assert json.loads(one)["format_version"] == 1


def test_a_backup_of_format_version_1_opens():
    backup = load_backup(ROOT / "tests" / "formats" / "1" / "backup.json")
    assert np.abs(attacked(SafetyFilter(CART, TRACK, 30, backup), [0, 0], [0])[:, 0]).max() > 0.9


def test_files_are_not_lost_or_misread(tmp_path):
    backup, path = load_backup(ROOT / "tests" / "formats" / "1" / "backup.json"), tmp_path / "notes"
    path.write_text("mine")
    with pytest.raises(ValueError, match="damaged"):
        backup.save(path)
    assert path.read_text() == "mine"
    with pytest.raises(TypeError, match="pass it to SafetyFilter"):
        shield(Slider(), walls, backup=backup)
    with pytest.raises(TypeError, match="pass it to shield"):
        SafetyFilter(CART, TRACK, 30, find_backup(Slider(), walls, seconds=10))
