""" "forever" is given only where the evidence covers it, and taken back before it is broken."""

import collections
import datetime
import json
import warnings

import gymnasium as gym
import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
import random_environments
from carts import RIGHT, Cart, MujocoCart, furthest, is_held_at_the_wall, quick, walls
from simulators import SETUPS
from systems import ROOT, cart_filter

from ubf_gym import Constraint, Model, SafetyFilter, SafetyWarning, find_backup, load_backup
from ubf_gym.wrappers import UBFSafetyFilter, shield

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")


def promises(env, steps, action=RIGHT):
    """The guarantee with which each step began, up to the first that violates."""
    words = []
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for _ in range(steps):
            words.append(env.guarantee)
            env.step(action)
            if min(walls(env.unwrapped)) < 0:
                return words, True, heard
    return words, False, heard


@pytest.mark.parametrize("make", [Cart, MujocoCart])
def test_a_counter_that_does_not_matter_leaves_it_forever_and_sampled(make):
    env = quick(make(), walls)
    assert is_held_at_the_wall(env, 400)
    assert (env.guarantee, env.evidence, env.backup.evidence) == ("forever", "sampled", "sampled")


def test_each_kind_of_evidence_is_told_from_the_others():
    def evidence(name, **options):
        return UBFSafetyFilter(gym.make(f"UBF/{name}-v0"), **options).evidence

    assert (evidence("DoubleIntegrator"), evidence("Quadrotor")) == ("proved", "sampled")
    assert evidence("DoubleIntegrator", backup=None) == "none"
    assert UBFSafetyFilter(Cart(), cart_filter(), action="input").evidence == "claimed"
    assert quick(Cart(), walls, guarantee="horizon").evidence == "none"


class Long(Cart):
    wall = 40.0


@pytest.mark.parametrize("make", [Cart, Long])
@pytest.mark.parametrize(
    "safe",
    [
        lambda sim, info: -info["cost"],
        lambda sim: 1.0 if abs(sim.x) <= sim.wall else -1.0,
        lambda sim: min(sim.wall - abs(sim.x), 0.01),
        lambda sim: [9 - abs(sim.v), float(abs(sim.x) <= sim.wall) - 0.5],
    ],
    ids=["cost", "sign", "clipped", "one of two"],
)
def test_a_flat_margin_works_under_the_weaker_word(make, safe):
    env = quick(make(), safe)
    assert is_held_at_the_wall(env, 220)
    assert (env.guarantee, "is flat" in str(env.backup)) == ("horizon", True)


class Scheduled(Cart):
    wall = property(lambda self: 1.0 if self.t < 5000 else 0.8)


class Window(Cart):
    def force(self, u):
        return u + 0.5 * (70_000 <= self.t < 70_005)


class Thirsty(Cart):
    def reset(self, **settings):
        self.fuel = 1.0
        return super().reset(**settings)

    def force(self, u):
        self.fuel -= 1e-4 * abs(u)
        return u if self.fuel > 0 else u / 4


class Diary(Cart):
    def reset(self, **settings):
        self.notes = collections.deque()
        return super().reset(**settings)

    def force(self, u):
        self.notes.append({"u": u})
        return u if len(self.notes) < 3000 else u / 4


class Dated(Cart):
    def reset(self, **settings):
        self.now = datetime.datetime(2000, 1, 1)
        return super().reset(**settings)

    def force(self, u):
        self.now += datetime.timedelta(hours=1)
        return u if self.now.year == 2000 else u / 4


class Warming(Cart):
    def reset(self, **settings):
        self.heat = 0.0
        return super().reset(**settings)

    def force(self, u):
        self.heat += 1e-4 * (self.heat + 1)
        return u

    wall = property(lambda self: 1 - 0.01 * self.heat)


class Ageing(MujocoCart):
    def step(self, action):
        return super().step(action if self.data.time < 900 else action / 4)


class Geared(Cart):
    """The gear is a word, which no vector holds."""

    def reset(self, **settings):
        self.gear = "high"
        return super().reset(**settings)

    def force(self, u):
        self.gear = "low" if self.v > 0.1 else "high" if self.v < -0.1 else self.gear
        return u if self.gear == "high" else u / 2


class Drawn(Cart):
    def reset(self, **settings):
        result = super().reset(**settings)
        self.power = 0.3 if self.np_random.random() < 0.2 else 1.0
        return result


class Curriculum(Cart):
    episodes = 0

    def reset(self, **settings):
        self.episodes += 1
        self.power = 1.0 if self.episodes < 15 else 0.3
        return super().reset(**settings)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (Scheduled, "sim.t"),
        (Window, "sim.t"),
        (Thirsty, "sim.fuel"),
        (Diary, "sim.notes"),
        (Dated, "sim.now"),
        (Warming, "drifting|settle"),
        (Ageing, "sim.data.time"),
        (Geared, "cannot see"),
        (Drawn, "resets change"),
        (Curriculum, "resets change"),
    ],
)
def test_what_the_terminal_set_cannot_see_is_named_and_the_remedy_works(make, cause):
    with pytest.raises(ValueError, match=cause):
        quick(make(), walls, guarantee="forever")
    env = quick(make(), walls)
    assert env.guarantee == "horizon"
    assert is_held_at_the_wall(env)


def test_a_limit_that_closes_in_is_kept():
    env = quick(Scheduled(), walls)
    env.reset(seed=0)
    env.unwrapped.t = 4900
    assert promises(env, 150)[1:] == (False, [])


def test_environments_that_differ_only_later_share_no_search():
    assert [quick(make(), walls).guarantee for make in (Cart, Window)] == ["forever", "horizon"]


def test_a_saved_backup_is_audited_on_another_twin(tmp_path):
    quick(Cart(), walls).backup.save(tmp_path / "cart.json")
    saved = load_backup(tmp_path / "cart.json")
    assert quick(Cart(), walls, backup=saved).backup is saved
    assert quick(Window(), walls, backup=saved).guarantee == "horizon"


def test_a_simulators_backup_of_the_first_release_opens_and_is_audited():
    path, pole = ROOT / "tests" / "formats" / "1" / "cartpole.json", SETUPS["CartPole-v1"]
    env = quick(pole.make(), pole.safe, backup=load_backup(path))
    env.reset(seed=0)
    assert sum(env.step(1)[4]["cost"] for _ in range(200)) == 0
    assert env.guarantee == "forever"
    stored = json.loads(path.read_text())["courses"][0]
    assert env.backup.backups[0].policy.gain.tolist() == stored["law"]["gain"]


def test_a_reset_that_the_search_never_saw_takes_it_back_at_once():
    env = quick(Cart(), walls)
    env.unwrapped.power = 0.2
    with pytest.warns(SafetyWarning, match="no longer moves as it did"):
        env.reset(seed=0)
    assert env.guarantee == "horizon"
    assert is_held_at_the_wall(env, 100)


def test_noise_that_is_first_drawn_late_takes_it_back():
    class Bumpy(Cart):
        def force(self, u):
            return u + self.np_random.normal(0, 0.1) if self.is_rough else u

    real = Bumpy()
    real.is_rough = False
    env = quick(real, walls)
    env.reset(seed=0)
    real.is_rough = True
    words, violated, heard = promises(env, 100)
    assert (words[:2], violated) == (["forever", "horizon"], False)
    assert "random numbers" in str(heard[0].message)


class Far(Cart):
    wall = 150.0


class Icy(Far):
    def force(self, u):
        return 0.2 * u + 0.28 * self.v if self.x > 120 else u


class Sloping(Far):
    def force(self, u):
        return u + 0.5 * (self.x > 120)


@pytest.mark.parametrize(("make", "last"), [(Far, "forever"), (Icy, None), (Sloping, "horizon")])
def test_beyond_the_sampled_region_it_keeps_rolling_out(make, last):
    env = quick(make(), walls)
    env.reset(seed=0)
    words, violated, _ = promises(env, 900)
    assert (words[0], words[-1], violated) == ("forever", last or words[-1], False)
    assert env.unwrapped.x > 145


def test_ice_before_the_wall_is_found_or_rolled_over():
    class Glazed(Cart):
        wall = 30.0

        def force(self, u):
            return 0.1 * u + 0.3 * self.v if self.x > 26 else u

    env = shield(Glazed(), walls, progress=False)
    env.reset(seed=0)
    assert not promises(env, 400)[1]
    assert env.unwrapped.x > 29


def test_asked_for_by_name_it_keeps_off_a_slope_instead():
    env = quick(Sloping(), walls, guarantee="forever")
    assert 0.75 < furthest(env, 700) <= 0.8
    assert env.guarantee == "forever"


def test_a_step_after_the_end_of_an_episode_stays_safe():
    class Brief(Cart):
        def step(self, action):
            observation, reward, _, _, info = super().step(action)
            return observation, reward, False, self.t >= 5, info

    env = quick(Brief(), walls)
    env.reset(seed=0)
    assert not promises(env, 60)[1]


def test_an_advance_that_parts_from_the_step_is_dropped_before_the_real_one():
    class Kicked(Cart):
        is_armed = False

        def force(self, u):
            return u + 0.5 * self.is_armed

    def advance(sim, action):
        sim.v += 0.1 * (float(action[0]) - 0.3 * sim.v)
        sim.x, sim.t = sim.x + 0.1 * sim.v, sim.t + 1
        return False, {}

    env = quick(Kicked(), walls, advance=advance)
    assert is_held_at_the_wall(env)
    env.unwrapped.is_armed = True
    with pytest.warns(SafetyWarning, match="leaves out nothing"):
        assert env.step(RIGHT)[4]["residual"] == 0
    assert env.guarantee == "horizon"
    assert promises(env, 60)[1:] == (False, [])


def test_an_advance_is_tested_over_whole_episodes():
    class Late(Cart):
        def force(self, u):
            return u + (self.t == 500)

    with pytest.raises(ValueError, match="advance= does not do"):
        quick(Late(), walls, advance=lambda sim, u: (False, Cart.step(_Plain(sim), u)[4]))


class _Plain:
    """A cart that forgets what its subclass adds."""

    def __init__(self, sim):
        self.__dict__, self.wall = sim.__dict__, 1.0

    def force(self, u):
        return u


def test_a_rollout_in_which_mujoco_gives_up_is_unsafe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stops = '<fixed springlength="-0.7 0.7" stiffness="1e13"><joint joint="rail" coef="1"/></fixed>'
    env = quick(MujocoCart(f"<tendon>{stops}</tendon>"), walls)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert 0.6 < furthest(env, 100) <= 0.71
    assert env.unwrapped.data.warning[mujoco.mjtWarning.mjWARN_BADQACC].number == 0
    assert not list(tmp_path.iterdir())


def test_a_state_that_turns_nan_is_unsafe_though_the_margin_is_blind_to_it():
    class Brittle(Cart):
        def force(self, u):
            return np.nan if self.x > 0.5 else u

    assert 0.4 < furthest(quick(Brittle(), lambda sim, info: -info["cost"])) <= 0.6


def cart_model(extra):
    def step(x, u):
        push, third = extra(x, u[0])
        return jnp.stack([x[0] + 0.1 * x[1], x[1] + 0.1 * (push - 0.3 * x[1]), third])

    return Model(step=step, state_dim=3, input_dim=1, dt=0.1)


@pytest.mark.parametrize(
    ("extra", "wall", "guarantee"),
    [
        (lambda x, u: (u, 0.9 * x[2]), lambda x: 300 - abs(x[0]), "forever"),
        (
            lambda x, u: (u, 1.0005 * x[2]),
            lambda x: jnp.minimum(1 - abs(x[0]), 2 - abs(x[2])),
            "horizon",
        ),
        (
            lambda x, u: (jnp.where(x[2] > 9000, u / 4, u), x[2] + 1),
            lambda x: 1 - abs(x[0]),
            "horizon",
        ),
        (lambda x, u: (u + 0.5 * (x[0] > 200), x[2]), lambda x: 300 - abs(x[0]), "horizon"),
        (lambda x, u: (u, x[2]), lambda x: jnp.sign(1 - abs(x[0])), "horizon"),
    ],
    ids=["plain", "slow mode", "schedule", "far slope", "flat"],
)
def test_a_models_backup_is_held_to_the_same_evidence(extra, wall, guarantee):
    model, spec = cart_model(extra), Constraint(lambda x, u: wall(x))
    backup = find_backup(model, spec, start=[0, 0, 0.1], action_space=Cart().action_space)
    assert backup.guarantee == guarantee, str(backup)
    assert SafetyFilter(model, spec, backup=backup).certifies([0, 0, 0.1], [0])


def test_a_model_takes_it_back_when_its_plan_runs_out():
    """The backup was found where there is no slope."""
    spec, space = Constraint(lambda x, u: 30 - abs(x[0])), Cart().action_space
    level, steep = (cart_model(lambda x, u, s=s: (u + s * (x[0] > 20), x[2])) for s in (0, 1.2))
    backup = find_backup(level, spec, start=[0, 0, 0], action_space=space)

    class Hill(Cart):
        wall = 30.0

        def step(self, action):
            self.x, self.v = (
                self.x + 0.1 * self.v,
                self.v + 0.1 * (action[0] + 1.2 * (self.x > 20) - 0.3 * self.v),
            )
            return np.zeros(2), 0.0, False, False, {}

    safety = SafetyFilter(steep, spec, backup=backup)
    env = UBFSafetyFilter(Hill(), safety, lambda env, _: [env.x, env.v, 0], action="input")
    env.reset(seed=0)
    words, violated, _ = promises(env, 400)
    assert not (violated and words[-1] == "forever")


@pytest.mark.parametrize("seed", [2, 7, 16, 189, 190, 191])
@pytest.mark.slow
def test_a_random_environment_breaks_no_promise(seed):
    outcome = random_environments.attack(seed)
    assert outcome.broken != "forever"
    assert outcome.first == "refused" or outcome.reached > 0.5
