"""`shield`, judged by the constraint itself on the real environment."""

import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import shield_table
from gymnasium.utils.env_checker import check_env, data_equivalence
from sb3_contrib import MaskablePPO
from simulators import SETUPS
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from systems import DT, Cart, cart_filter, python

from ubf_gym import SafetyWarning, find_backup
from ubf_gym.agents import SafetyCallback
from ubf_gym.synthesis import simulators
from ubf_gym.wrappers import UBFSafetyFilter, check_filter, shield

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning", "ignore:os.fork")
POLE = SETUPS["CartPole-v1"]
quick = partial(shield, seconds=10)


class Slider(gym.Env):
    """A mass on a line, between walls that a curriculum may move."""

    action_space = gym.spaces.Box(-2, 3, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self):
        self.wall = 1.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array((options or {}).get("x", [self.np_random.uniform(-0.3, 0.3), 0.0]))
        return self.x.copy(), {}

    def step(self, action):
        assert action in self.action_space
        self.x = self.x + DT * np.array([self.x[1], float(action[0])])
        return self.x.copy(), float(self.x[0]), False, False, {"place": self.x[0]}


def walls(sim):
    return [sim.wall - sim.x[0], sim.wall + sim.x[0]]


def furthest(env, action, steps=120):
    infos = [env.step(np.array([action]))[4] for _ in range(steps)]
    assert infos[-1]["episode_uncertified"] == infos[-1]["episode_cost"] == 0
    return max(abs(info["place"]) for info in infos)


@pytest.mark.parametrize(
    ("name", "seconds", "guarantee"),
    [
        ("CartPole-v1", 10, "forever"),
        ("MountainCar-v0", 20, "forever"),
        ("Pendulum-v1", 10, "forever"),
        ("Levitator", 10, "forever"),
        ("InvertedPendulum-v5", 20, "forever"),
        ("Swimmer-v5", 10, "horizon"),
    ],
)
@pytest.mark.slow
def test_the_constraint_alone_keeps_a_simulator_safe(name, seconds, guarantee):
    setup = SETUPS[name]
    env = shield(setup.make(), setup.safe, seconds=seconds)
    assert env.action_space == setup.make().action_space
    for held in False, True:
        totals = shield_table.attack(setup, env, held, 1500, None)
        assert (totals["violations"], totals["uncertified"]) == (0, 0)
        assert held or totals["passed"] > 300
    assert env.guarantee == guarantee
    assert shield_table.attack(setup, setup.make(), True, 3000, None)["violations"] > 0


def test_the_agent_gets_to_the_wall_and_safe_actions_pass_bit_for_bit():
    env, bare = quick(Slider(), walls), Slider()
    assert data_equivalence(env.reset(seed=3)[0], bare.reset(seed=3)[0], exact=True)
    for action in np.float32([[0.1], [0], [-1e-9], [0.7]]):
        *result, info = env.step(action)
        assert data_equivalence(tuple(result), bare.step(action)[:4], exact=True)
        assert (info["filter_status"], info["correction"], info["residual"]) == ("passed", 0, 0)
    assert 0.95 < furthest(env, 3.0) <= 1
    assert env.np_random.random() == bare.np_random.random()


def test_its_info_is_that_of_the_filter_with_a_model():
    own, other = quick(Slider(), walls), UBFSafetyFilter(Cart(), cart_filter())
    assert own.reset(seed=0)[1].keys() == other.reset(seed=0)[1].keys()
    check_env(quick(Slider(), walls), skip_render_check=True)


def test_changes_by_hand_are_followed():
    env = quick(Slider(), walls)
    env.reset(seed=0)
    env.unwrapped.wall = 0.5
    assert 0.45 < furthest(env, 3.0) <= 0.5
    env.unwrapped.x = np.array([-0.3, -0.7])
    assert 0.45 < furthest(env, -2.0) <= 0.5


def test_a_kept_plan_is_dropped_when_the_dynamics_change():
    class Geared(Slider):
        gear = 1.0

        def step(self, action):
            self.x = self.x + np.array([DT * (self.gear - 1) * self.x[1], 0])
            return super().step(action)

    env = quick(Geared(), walls)
    env.reset(seed=0)
    while env.step(np.full(1, 3.0))[4]["filter_status"] == "passed":
        assert env.unwrapped.x[0] < 0.9
    env.unwrapped.gear = 3.0  # far from the wall still, but the plan is now hopeless
    with pytest.warns(SafetyWarning, match="no certified action"):
        assert env.step(np.full(1, 3.0))[4]["cost"] == 0


def test_a_hopeless_state_is_uncertified_before_it_violates():
    env = quick(Slider(), walls)
    env.reset(seed=0)
    env.unwrapped.x = np.array([0.5, 4.0])
    with pytest.warns(SafetyWarning) as warned:
        infos = [env.step(np.ones(1))[4] for _ in range(4)]
    assert (infos[0]["filter_status"], infos[0]["cost"], infos[-1]["cost"]) == ("uncertified", 0, 1)
    assert "violates 'safe[0]'" in str(warned[-1].message)
    assert env.guarantee == "none"


def test_a_refused_start_names_the_constraint_and_the_step():
    env = quick(Slider(), walls)
    with pytest.raises(ValueError, match=r"breaks 'safe\[1\]' in step 3 of its rollout"):
        env.reset(options={"x": [-0.5, -4.0]})
    with pytest.raises(ValueError, match=r"It violates 'safe\[0\]'"):
        env.reset(options={"x": [2.0, 0.0]})


def test_an_environment_that_parts_from_its_twin_is_reported():
    env = quick(Slider(), walls)
    env.reset(seed=0)
    real = env.env
    env.env = gym.wrappers.TransformAction(real, lambda a: np.float32(a / 2), real.action_space)
    with pytest.warns(SafetyWarning, match="did not do what its twin did"):
        env.step(np.ones(1))
    assert env.guarantee == "none"
    assert "twin" in check_filter(env, steps=20).faults


def test_a_random_environment_is_announced():
    class Gusty(Slider):
        def step(self, action):
            self.x = self.x + np.array([0, self.np_random.normal(0, 0.005)])
            return super().step(action)

    with pytest.warns(SafetyWarning, match="knows the future"):
        env = quick(Gusty(), walls)
    env.reset(seed=0)
    assert 0.9 < furthest(env, 3.0) <= 1
    assert check_filter(env, steps=100).verdicts["twin"].level == "warning"


def test_the_action_can_be_the_rate():
    env = quick(Slider(), walls, action="rate", rate_limit=10, dt=DT)
    assert env.reset(seed=0)[0].shape == (3,)
    infos = [env.step(np.array([1.0 if step < 100 else -1.0]))[4] for step in range(250)]
    assert np.abs(np.diff([info["input"][0] for info in infos])).max() <= 10 * DT + 1e-6
    assert 0.9 < max(info["place"] for info in infos) <= 1
    assert infos[-1]["episode_cost"] == infos[-1]["episode_uncertified"] == 0


def test_a_snapshot_serves_for_what_cannot_be_copied():
    class Sealed(Slider):
        def __init__(self):
            super().__init__()
            self.handle = (n for n in [])

    with pytest.raises(ValueError, match="snapshot="):
        quick(Sealed(), walls)
    snapshot = lambda sim: sim.x.copy(), lambda sim, x: setattr(sim, "x", x.copy())
    env = quick(Sealed(), walls, snapshot=snapshot)
    env.reset(seed=0)
    assert 0.95 < furthest(env, 3.0) <= 1


def test_several_inputs_are_corrected_by_the_qp():
    class Plane(gym.Env):
        action_space = observation_space = gym.spaces.Box(-1, 1, (2,), np.float64)

        def reset(self, *, seed=None, options=None):
            self.x = np.zeros(2)
            return self.x.copy(), {}

        def step(self, action):
            self.x = self.x + 0.1 * action
            return self.x.clip(-1, 1), 0.0, False, False, {}

    env = quick(Plane(), lambda sim: 0.05 - sim.x[0])
    env.reset(seed=0)
    np.testing.assert_allclose(env.step(np.array([1.0, 0.8]))[4]["input"], [0.5, 0.8], atol=0.03)


def test_a_system_that_rests_wherever_it_is():
    class Dial(Slider):
        def step(self, action):
            self.x = self.x + np.array([0.1 * action[0], 0])
            return self.x.copy(), 0.0, False, False, {"place": self.x[0]}

    env = quick(Dial(), walls)
    env.reset(seed=0)
    assert 0.9 < furthest(env, 3.0) <= 1
    assert env.guarantee == "forever"


def test_a_masked_action_passes_and_any_other_is_replaced():
    env, random, replaced = quick(POLE.make(), POLE.safe), np.random.default_rng(0), 0
    env.reset(seed=0)
    for _ in range(300):
        masks, action = env.action_masks(), int(random.random() < 0.8)
        info = env.step(action)[4]
        assert (info["filter_status"] == "passed") == masks[action]
        assert masks[int(info["input"][0])]
        replaced += not masks[action]
    assert 30 < replaced < 200
    with pytest.raises(ValueError, match="Discrete"):
        env.step(0.5)


def test_the_replacement_has_the_highest_barrier():
    class Ladder(gym.Env):
        action_space = gym.spaces.Discrete(4, start=-1)
        observation_space = gym.spaces.Box(-9, 9, (1,), np.float64)

        def reset(self, *, seed=None, options=None):
            self.x = 0.0
            return np.zeros(1), {}

        def step(self, action):
            self.x = self.x / 2 + [0.3, -0.1, 0.5, 2.0][action + 1]
            return np.array([self.x]), 0.0, False, False, {}

    env = quick(Ladder(), lambda sim: 1 - abs(sim.x))
    env.reset(seed=0)
    assert env.action_masks().tolist() == [True, True, True, False]
    assert env.step(2)[4]["input"] == [0]


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_sb3_trains_without_a_violation(algorithm):
    env = make_vec_env(POLE.make, 4, 0, wrapper_class=partial(quick, safe=POLE.safe))
    callback = SafetyCallback()
    algorithm("MlpPolicy", env, n_steps=128, device="cpu", seed=0).learn(1024, callback)
    assert callback.totals["violations"] == callback.totals["uncertified"] == 0
    assert (callback.totals["interventions"] == 0) == (algorithm is MaskablePPO)


@pytest.mark.parametrize("kind", ["sync", "async", "vector_entry_point", "sb3"])
def test_a_vector_is_shielded_after_one_search(kind, monkeypatch):
    quick(POLE.make(), POLE.safe)
    monkeypatch.setattr(simulators, "search", None)
    inner = make_vec_env(POLE.make, 2) if kind == "sb3" else gym.make_vec("CartPole-v1", 2, kind)
    env = quick(inner, POLE.safe)
    env.reset()
    for _ in range(60):
        observations, _, ended, *_ = env.step(np.ones(2, int))
        assert not ended.any()
        assert np.abs(observations[:, 2]).max() <= 0.2
    assert env.guarantee == "forever"
    env.close()


SPAWNED = """
import functools, multiprocessing, gymnasium as gym
from simulators import SETUPS
from ubf_gym.synthesis import simulators
from ubf_gym.wrappers import shield

def make():
    search = simulators.search
    simulators.search = lambda *given: print("searching", flush=True) or search(*given)
    return shield(gym.make("Pendulum-v1"), SETUPS["Pendulum-v1"].safe, seconds=3).guarantee

if __name__ == "__main__":
    workers = [multiprocessing.get_context("spawn").Process(target=make) for _ in range(2)]
    [worker.start() for worker in workers], [worker.join() for worker in workers]
    print([worker.exitcode for worker in workers])
"""


@pytest.mark.slow
def test_processes_share_one_search(tmp_path):
    examples = (
        f"import sys; sys.path.append({str(shield_table.Path(shield_table.__file__).parent)!r})"
    )
    (tmp_path / "spawned.py").write_text(examples + SPAWNED)
    assert python(tmp_path / "spawned.py").stdout.splitlines() == ["searching", "[0, 0]"]


def test_another_constraint_gets_another_search():
    def bound(limit):
        return quick(Slider(), lambda sim: min(1 - sim.x[0], max(limit + sim.x[0], -1), 0.5))

    assert bound(5.0).backup is bound(5.0).backup is not bound(6.0).backup


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(clone):
    env = quick(POLE.make(), POLE.safe)
    env.reset(seed=0)
    for _ in range(20):
        env.step(1)
    other = clone(env)
    for _ in range(20):
        assert data_equivalence(env.step(1), other.step(1), exact=True)
    assert gym.make(env.spec).guarantee == "forever"


def test_the_checker_passes_a_sound_shield():
    report = check_filter(quick(POLE.make(), POLE.safe), steps=500)
    assert {verdict.level for verdict in report.verdicts.values()} == {"ok"}
    assert "sampled terminal set" in str(report)


def test_an_error_in_the_constraint_reaches_the_caller_and_spoils_nothing():
    broken = []
    env = quick(Slider(), lambda sim: walls(sim) if not broken or sim is env.unwrapped else 1 / 0)
    env.reset(seed=0)
    broken.append(True)
    with pytest.raises(ZeroDivisionError):
        env.step(np.ones(1))
    broken.clear()
    assert 0.95 < furthest(env, 3.0) <= 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: shield(Slider(), walls, action="rate"), "needs rate_limit="),
        (lambda: shield(POLE.make(), POLE.safe, rate_limit=1), "no rate_limit"),
        (lambda: shield(Slider(), lambda sim: sim.x[0] < 1), "not Booleans"),
        (lambda: shield(Slider(), lambda sim: -1 - sim.x[0] ** 2), "at least 0 where it is safe"),
        (lambda: shield(Slider(), walls, backup=3), "function of the observation"),
        (lambda: shield(Slider(), walls, guarantee="always"), "forever, horizon"),
        (lambda: shield(Slider(), walls, seconds=0), "seconds must be"),
        (lambda: shield("CartPole-v1", walls), "gymnasium.make"),
        (
            lambda: shield(POLE.make(), POLE.safe, backup=find_backup(Slider(), walls, seconds=10)),
            "found for another environment",
        ),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
