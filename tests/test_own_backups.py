"""A shield with backups of one's own: several of them, a horizon, `advance=`, any action space."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from carts import Cart, is_held_at_the_wall, quick, walls
from gymnasium import spaces

from ubf_gym import Box, Model, SafetyFilter, find_backup, load_backup
from ubf_gym.synthesis import simulators
from ubf_gym.systems.twins import probe

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")


def brake(seen):
    return [-5 * seen[1]]


def home(seen):
    return [-2 * seen[0] - 3 * seen[1]]


def left(seen):
    return [-1.0]


def right(seen):
    return [1.0]


class Trained:
    def predict(self, observation, deterministic):
        return np.array(home(observation)), None


def advance(sim, action):
    return False, Cart.step(sim, action)[4]


def policies(env):
    return [getattr(backup.policy, "policy", None) for backup in env.backup.backups]


def horizons(env):
    return [backup.horizon for backup in env.backup.backups]


@pytest.fixture(scope="module")
def found():
    return find_backup(Cart(), walls, steps=12_000)


@pytest.mark.parametrize("own", [[home, brake], (brake, Trained()), [home], [home, brake] * 3])
def test_each_policy_gets_its_terminal_set_in_the_order_given(own):
    env = quick(Cart(), walls, backup=own, steps=24_000)
    assert (policies(env), env.guarantee) == (list(own), "forever")
    assert is_held_at_the_wall(env)


@pytest.mark.parametrize("own", [[left, brake], [brake, left], [left, right]])
def test_a_policy_that_does_not_settle_is_kept_under_the_weaker_word(own):
    env = quick(Cart(), walls, backup=own)
    assert (policies(env), env.guarantee, env.evidence) == (own, "horizon", "none")
    assert is_held_at_the_wall(env)


def test_asked_for_forever_it_names_the_policy_that_does_not_settle():
    with pytest.raises(ValueError, match="your policy 2 does not settle"):
        quick(Cart(), walls, backup=[brake, left], guarantee="forever")


def test_found_backups_and_policies_mix(found, tmp_path):
    env = quick(Cart(), walls, backup=[home, found, brake])
    assert policies(env) == [home, *[None] * len(found.backups), brake]
    assert (env.guarantee, is_held_at_the_wall(env)) == ("forever", True)
    env.backup.save(tmp_path / "mixed.json")
    assert str(load_backup(tmp_path / "mixed.json", [home, brake])) == str(env.backup)


def test_a_union_is_as_strong_as_its_weakest(found):
    weak = quick(Cart(), walls, backup=brake, horizon=15).backup
    env = quick(Cart(), walls, backup=[found, weak])
    assert (env.guarantee, horizons(env)[-1], is_held_at_the_wall(env)) == ("horizon", 15, True)
    assert not any(backup.basin for backup in env.backup.backups)
    with pytest.raises(ValueError, match="one backup lacks: your policy, safe for 15"):
        quick(Cart(), walls, backup=[found, weak], guarantee="forever")


def test_several_policies_are_saved_and_loaded(tmp_path):
    path, backup = (
        tmp_path / "two.json",
        find_backup(Cart(), walls, policy=[home, brake], steps=12_000),
    )
    backup.save(path)
    assert json.loads(path.read_text())["format_version"] == 1
    for wrong in None, home, [home] * 3:
        with pytest.raises(ValueError, match="found for 2 policies"):
            load_backup(path, wrong)
    env = quick(Cart(), walls, backup=load_backup(path, policy=backup.policy))
    assert (policies(env), str(env.backup)) == ([home, brake], str(backup))
    assert is_held_at_the_wall(pickle.loads(pickle.dumps(env)))


def test_a_model_takes_several_policies(tmp_path):
    model = Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=0.1)
    own = [lambda x, u, k=k: (jnp.clip(-k * x[0] - 3 * x[1], -1, 1) - u) / 0.1 for k in (2, 0)]
    options = {"action_space": Cart().action_space, "steps": 24_000}
    find_backup(model, Box(-1, 1), 30, policy=own, **options).save(tmp_path / "two.json")
    backup = load_backup(tmp_path / "two.json", own)
    assert ([one.policy for one in backup], backup.guarantee) == (own, "forever")
    assert SafetyFilter(model, Box(-1, 1), 30, backup).certifies([0.5, 0.2], [0])


def test_with_a_horizon_own_policies_get_just_that_and_no_search(monkeypatch):
    monkeypatch.setattr(simulators, "search", None)
    env = quick(Cart(), walls, backup=[brake, Trained()], horizon=12)
    assert (horizons(env), env.guarantee, env.evidence) == ([12, 12], "horizon", "none")
    assert is_held_at_the_wall(env)


@pytest.mark.parametrize("horizon", [1, 60])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_horizon_is_the_least_for_a_found_backup(found, is_loaded, horizon):
    env = quick(Cart(), walls, backup=found if is_loaded else None, horizon=horizon)
    assert min(horizons(env)) >= max(horizon, 4)
    assert (env.guarantee, is_held_at_the_wall(env)) == ("horizon", True)
    assert found.guarantee == "forever"


class Paced(Cart):
    """Its second input does nothing."""

    wall = np.inf

    def __init__(self):
        super().__init__()
        self.action_space = spaces.Box(-1, 1, (2,), np.float64)


def test_a_search_keeps_to_a_fixed_horizon_and_brakes_for_a_limit_that_it_never_met():
    def below_the_limit(sim):
        return 3.2 - sim.v  # full power tends to 3.33, after longer than any walk

    backup = find_backup(Paced(), below_the_limit, horizon=2, steps=4000)
    assert backup.backups[0].policy.bias[0] == -1
    env = quick(Paced(), below_the_limit, backup=backup)
    assert (set(horizons(env)), env.guarantee) == ({2}, "horizon")
    env.reset(seed=0)
    assert 3.19 < max(env.step(np.ones(2))[0][1] for _ in range(200)) <= 3.2


def test_a_fixed_horizon_serves_discrete_actions_and_is_refused_for_a_model():
    backup = find_backup(Controlled("MultiDiscrete"), walls, horizon=12, steps=4000)
    env = quick(Controlled("MultiDiscrete"), walls, backup=backup)
    assert is_held_at_the_wall(env, action=np.array([1, 0]))
    model = Model(lambda x, u: u, state_dim=1, input_dim=1, dt=0.1)
    with pytest.raises(ValueError, match="horizon= is for an environment"):
        find_backup(model, Box(-1, 1), 30, horizon=2)


@pytest.mark.parametrize(("bumper", "ends"), [(1.0, True), (1.0, False), (0.05, True)])
def test_advance_may_leave_out_only_a_violation_at_which_it_ends(bumper, ends):
    class Bouncing(Cart):
        def step(self, action):
            result = super().step(action)
            self.v *= -1 if abs(self.x) > bumper else 1
            return result

    def unhindered(sim, action):
        Cart.step(sim, action)
        return ends and abs(sim.x) > bumper, {}

    options = {"backup": lambda sim: [-5 * sim.v], "advance": unhindered, "horizon": 12}
    if bumper < Cart.wall or not ends:
        with pytest.raises(ValueError, match="advance= does not do what"):
            quick(Bouncing(), walls, **options)
    else:
        assert is_held_at_the_wall(quick(Bouncing(), walls, **options))


def test_copies_with_a_snapshot_take_one_examination_but_other_hooks_their_own(monkeypatch):
    def restore(sim, state):
        sim.x, sim.v = state

    def forgetful(sim, state):
        sim.x = state[0] + 0.01

    options = {"backup": brake, "horizon": 12}
    quick(Cart(), walls, snapshot=(lambda sim: [sim.x, sim.v], restore), **options)
    with pytest.raises(ValueError, match="snapshot= does not restore"):
        quick(Cart(), walls, snapshot=(lambda sim: [sim.x, sim.v], forgetful), **options)
    monkeypatch.setattr(probe, "examine", None)
    env = quick(Cart(), walls, snapshot=(lambda sim: [sim.x, sim.v], restore), **options)
    assert is_held_at_the_wall(env)


@pytest.mark.parametrize(("horizon", "guarantee"), [(None, "forever"), (12, "horizon")])
def test_under_advance_a_function_is_given_the_simulator(horizon, guarantee, tmp_path):
    real = Cart()

    def stop(sim):
        assert type(sim) is Cart
        assert sim is not real
        return [-5 * sim.v]

    env = quick(real, walls, backup=stop, advance=advance, horizon=horizon)
    assert (is_held_at_the_wall(env), env.guarantee) == (True, guarantee)
    env.backup.save(tmp_path / "own.json")
    loaded = load_backup(tmp_path / "own.json", stop)
    assert is_held_at_the_wall(quick(Cart(), walls, backup=loaded, advance=advance))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backup": []}, "list of backups is empty"),
        ({"backup": [brake, 3]}, "function of the observation.*not int"),
        ({"backup": [brake, None]}, "not NoneType"),
        ({"backup": [[brake]]}, "one flat list"),
        (
            {"backup": [brake, lambda seen: [0, 0]], "horizon": 5},
            "1 finite.*your policy 2 returned",
        ),
        ({"backup": lambda seen: [np.nan]}, "1 finite numbers"),
        *(({"horizon": bad}, "horizon must be a whole") for bad in (0, 2.5, True, "3", 10**9)),
        ({"horizon": 5, "guarantee": "forever"}, "cannot give guarantee='forever'"),
        ({"backup": Trained(), "advance": advance}, "no observation for your model"),
        ({"backup": brake, "advance": advance}, "given the unwrapped simulator, a Cart"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(Cart(), walls, **options)


PUSH = spaces.Box(-1, 1, (1,), np.float64)
SPACES = {
    "MultiDiscrete": (
        spaces.MultiDiscrete([3, 4], start=[-1, 0]),
        lambda action: action[0],
        lambda push: np.array([round(push), 0]),
    ),
    "MultiBinary": (
        spaces.MultiBinary(6),
        lambda action: int(action[0]) - int(action[1]),
        lambda push: np.array([push > 0.5, push < -0.5, 0, 0, 0, 0]),
    ),
    "Dict": (
        spaces.Dict(gear=spaces.Discrete(2), push=PUSH),
        lambda action: (1 + action["gear"]) * action["push"][0] / 2,
        lambda push: {"gear": 1, "push": np.array([push])},
    ),
    "Tuple": (
        spaces.Tuple([PUSH, spaces.MultiBinary(2)]),
        lambda action: action[0][0],
        lambda push: (np.array([push]), np.zeros(2, int)),
    ),
}
"""Each with the push of an action, and the action for a push."""


class Controlled(Cart):
    def __init__(self, kind):
        super().__init__()
        self.action_space, self.kind = SPACES[kind][0], kind

    def step(self, action):
        assert action in self.action_space
        return super().step([SPACES[self.kind][1](action)])


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.parametrize("kind", SPACES)
def test_a_backup_is_found_for_every_kind_of_action(kind, is_own):
    action = SPACES[kind][2]
    own = (lambda seen: action(float(np.clip(home(seen)[0], -1, 1)))) if is_own else None
    env = quick(Controlled(kind), walls, backup=own, steps=24_000)
    assert is_held_at_the_wall(env, action=action(1.0))


@pytest.mark.parametrize("kind", SPACES)
def test_an_unstable_system_is_balanced_with_every_kind_of_action(kind):
    class Tipping(Controlled):
        def force(self, u):
            return u + 0.8 * self.x

    backup = find_backup(Tipping(kind), walls, steps=24_000, guarantee="forever")
    assert "LQR" in str(backup) or "damping" in str(backup)


def test_a_policy_must_return_the_parts_of_its_space():
    with pytest.raises(ValueError, match=r"as in Dict.*returned \[0, 0\]"):
        quick(Controlled("Dict"), walls, backup=lambda seen: [0, 0], horizon=5)
