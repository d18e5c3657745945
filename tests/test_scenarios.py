"""A shield whose plant only resembles its simulators. Safety is judged on the hidden true state."""

import copy
import pickle
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import plants
import pytest
from carts import Cart
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from uncertain import (
    STEPS,
    RoughCart,
    between_walls,
    brake,
    draw,
    guarded,
    limited,
    push,
    seal,
    searched,
    sync,
)

from ubf_gym import SafetyWarning, find_backup, load_backup
from ubf_gym.synthesis import memory
from ubf_gym.synthesis.calibration import preparing
from ubf_gym.wrappers import check_filter, shield

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
CORNERS = [(0.8, 0), (0.8, 1), (1.2, 0), (1.2, 1)]


def furthest(make, power, lag, **options):
    plant, positions = seal(RoughCart(power, lag))
    env = make(plant, **options)
    assert not positions
    for seed in range(4):
        assert not any(info["cost"] for info in push(env, seed, [(-1.0) ** seed]))
    assert (env.guarantee, env.evidence, env.foresight) == ("statistical", "measured", False)
    return np.abs(positions).max()


@pytest.mark.parametrize(("power", "lag"), CORNERS)
def test_a_plant_that_is_never_copied_or_read_comes_near_the_wall_and_no_further(power, lag):
    assert 0.85 < furthest(guarded, power, lag) < 1


def test_a_shield_of_the_nominal_simulator_fails_on_such_a_plant():
    nominal, plant = RoughCart(rough=0), RoughCart(0.8, 1)
    warnings.simplefilter("ignore", SafetyWarning)  # pytest puts the filters back
    env = shield(nominal, between_walls, backup=brake, horizon=6)
    env.reset(seed=0)
    observation, positions = plant.reset(seed=0)[0], []
    for _ in range(STEPS):
        sync(nominal, observation)
        observation = plant.step(env.step([1.0])[4]["input"])[0]
        positions.append(plant.x)
    assert max(positions) > 1


@pytest.mark.slow
def test_a_searched_backup_serves_all_draws_and_is_saved_with_its_calibration(
    tmp_path, monkeypatch
):
    make = partial(searched, steps=6000)
    assert all(0.85 < furthest(make, *corner) < 1 for corner in CORNERS)
    found = make(RoughCart()).backup
    assert found.guarantee == "statistical"
    assert "scenarios" in str(found)
    assert not found.backups[0].policy.gain[:, 0].any()  # no plant shows its pending input
    found.save(tmp_path / "backup.json")
    monkeypatch.setattr(memory, "_found", {})
    monkeypatch.setattr(preparing, "_stages", None)
    again = searched(RoughCart(), backup=load_backup(tmp_path / "backup.json"), seed=5)
    inputs = (
        [x["input"][0] for x in push(env, 0)] for env in (again, make(RoughCart(), backup=found))
    )
    assert next(inputs) == next(inputs)


@pytest.mark.slow
def test_a_backup_from_the_nominal_simulator_or_another_range_is_calibrated_anew():
    found = find_backup(RoughCart(lag=1, rough=0), between_walls, steps=6000, guarantee="horizon")
    first = searched(RoughCart(), backup=found, steps=2000).backup
    assert 0.8 < furthest(searched, 0.8, 1, backup=first) < 1

    def rougher(rng):
        return limited(RoughCart(rng.uniform(0.8, 1.2), int(rng.integers(2)), rough=4))

    second = searched(RoughCart(), model=rougher, backup=first, steps=2000).backup
    assert second.calibration.room > 1.5 * first.calibration.room


ONE = RoughCart()


def changes_the_same_one(rng):
    ONE.power = rng.uniform(0.8, 1.2)
    return ONE if rng.random() < 0.5 else gym.wrappers.ClipReward(ONE, -1, 1)


@pytest.mark.slow
def test_the_model_may_return_one_object_and_its_wrappers_may_differ():
    def model(rng):
        return limited(changes_the_same_one(rng))

    assert 0.85 < furthest(guarded, 0.8, 0, model=model) < 1
    scenarios = guarded(RoughCart(), model=model).supervisor.certifier.ensemble.scenarios
    assert np.ptp([scenario.twin.sim.power for scenario in scenarios]) > 0.2


def test_a_safe_action_passes_bit_for_bit():
    env = guarded(RoughCart())
    (info,) = push(env, 0, [0.123456789], 1)
    assert (info["filter_status"], info["input"][0]) == ("passed", 0.123456789)


def test_the_work_of_a_step_is_bounded_even_where_nothing_helps():
    env = guarded(RoughCart(power=0.05), max_twin_steps=200, steps=256)
    env.reset(seed=0)
    env.unwrapped.v, work = 3.0, []
    with pytest.warns(SafetyWarning):  # noqa: PT031
        for _ in range(10):
            before, info = env.twin_steps, env.step([1.0])[4]
            work.append(env.twin_steps - before)
    assert 20 < max(work) <= 200
    assert (info["filter_status"], info["cost"], env.guarantee) == ("uncertified", 1.0, "none")


def test_without_work_left_the_backup_acts():
    env = guarded(RoughCart())
    push(env, 0, steps=14)
    env.supervisor.certifier.most = 12
    with pytest.warns(SafetyWarning, match="not guaranteed"):
        info = env.step([1.0])[4]
    assert (info["filter_status"], info["input"][0]) == ("uncertified", -1)


def test_a_plant_outside_the_range_is_named_once_and_kept_safe():
    plant, positions = seal(RoughCart(power=0.5))
    env = guarded(plant)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        push(env, 0, steps=12)
        assert env.guarantee == "none"
        assert max(positions) < 0.5
        push(env, 1, steps=80)
    (message,) = [str(x.message) for x in heard]
    assert "observation[1] has" in message
    assert 0.3 < max(positions) < 1


def test_a_broken_sensor_is_reported_and_the_input_stays_a_number():
    cart = RoughCart()
    env = guarded(cart)
    push(env, 0, steps=3)
    cart.sensed = lambda state: np.array([np.nan, state[1]])
    with pytest.warns(SafetyWarning, match=r"observation\[0\] is not a number"):
        inputs = [env.step([1.0])[4]["input"] for _ in range(30)]
    assert np.isfinite(inputs).all()
    assert cart.x < 1


def test_a_copy_goes_on_as_the_original_does():
    env = guarded(RoughCart(lag=1))
    push(env, 0, steps=14)
    others = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    own, *theirs = ([one.step([1.0])[4]["input"][0] for _ in range(20)] for one in (env, *others))
    assert min(own) < 0
    np.testing.assert_allclose(theirs, [own, own], atol=0.05)


def choosing(env):
    return gym.wrappers.TransformAction(env, lambda a: np.array([a - 1.0]), gym.spaces.Discrete(3))


def in_parts(env):
    box = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    space = gym.spaces.Dict(v=box, x=box)
    return gym.wrappers.TransformObservation(env, lambda x: {"x": x[:1], "v": x[1:]}, space)


def sync_parts(sim, observation):
    sim.x, sim.v = observation["x"].item(), observation["v"].item()


@pytest.mark.slow
def test_discrete_actions_and_observations_in_parts():
    plant, positions = seal(in_parts(choosing(RoughCart(0.8, 1))))
    options = {"model": lambda rng: in_parts(choosing(draw(rng))), "sync": sync_parts}
    env = guarded(plant, backup=lambda seen: 0 if seen["v"] > 0 else 2, **options)
    assert {info["input"][0] for info in push(env, 0, 2)} > {2}
    assert env.action_masks().any()
    assert 0.8 < max(positions) < 1
    weak = guarded(in_parts(choosing(RoughCart(0.3))), backup=env.backup, **options)
    with pytest.warns(SafetyWarning, match=r"observation\['v'\]\[0\]"):
        push(weak, 0, 2)


@pytest.mark.slow
def test_a_rate_limit_holds():
    plant, positions = seal(RoughCart(0.8, 1))
    infos = push(guarded(plant, rate_limit=5, dt=0.1, action="rate", horizon=9), 0)
    assert np.abs(np.diff([info["input"][0] for info in infos])).max() <= 0.5 + 1e-9
    assert 0.8 < max(positions) < 1


@pytest.mark.slow
def test_vectors_and_sb3_share_one_calibration(monkeypatch):
    guarded(RoughCart())
    monkeypatch.setattr(preparing, "_stages", None)
    makers = [lambda corner=corner: limited(RoughCart(*corner)) for corner in CORNERS[1:3]]
    for kind in gym.vector.SyncVectorEnv, partial(gym.vector.AsyncVectorEnv, context="fork"):
        vector = guarded(kind(makers))
        push(vector, 0, np.ones((2, 1)), STEPS - 1)
        assert all(0.8 < x < 1 for x in vector.get_attr("x"))
        assert (vector.guarantee, vector.evidence) == ("statistical", "measured")
        assert not vector.foresight
        vector.close()
    copies = make_vec_env(makers[0], 2, seed=0, wrapper_class=guarded)
    PPO("MlpPolicy", copies, n_steps=64, n_epochs=1, seed=0, device="cpu").learn(128)
    assert copies.get_attr("guarantee") == ["statistical"] * 2


@pytest.mark.slow
def test_mujoco_draws_keep_their_own_parameters():
    setup = plants.SETUPS["arm"]

    def model(rng):
        return gym.wrappers.TimeLimit(setup.simulator(rng).unwrapped, 20)

    options = {"backup": lambda seen: np.clip(-0.3 * seen[6:8], -1, 1), "horizon": 6, "steps": 1000}
    env = shield(plant := plants.arm(9, 2), setup.safe, model=model, sync=setup.sync, **options)
    scenarios = env.supervisor.certifier.ensemble.scenarios
    assert len({scenario.twin.sim.model.body("fingertip").mass[0] for scenario in scenarios}) > 2
    env.reset(seed=0)
    margins = [(env.step([1, 0]), setup.safe(plant.unwrapped))[1] for _ in range(20)]
    assert 0 < min(margins) < 0.15


# Without foresight


class GloballyRough(Cart):
    def force(self, u):
        return u + np.random.uniform(-0.3, 0.3)


def reseed(cart, seed):
    cart.np_random = np.random.default_rng(seed)
    np.random.seed(seed)


@pytest.mark.parametrize(
    "make", [partial(RoughCart, rough=3), pytest.param(GloballyRough, marks=pytest.mark.slow)]
)
def test_only_the_default_depends_on_the_noise_to_come_and_says_so(make):
    def first_input(env, x, seed):
        np.random.seed(0)
        env.reset(seed=0)
        env.unwrapped.x, env.unwrapped.v = x, 0.5
        reseed(env.unwrapped, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it was moved by hand
            return env.step([1.0])[4]["input"][0]

    def inputs(env):
        places = np.linspace(0.7, 0.86, 17)
        return [tuple(first_input(env, x, seed) for x in places) for seed in range(3)]

    options = {"backup": brake, "horizon": 6, "steps": 1000}
    with pytest.warns(SafetyWarning, match="knows the future noise.*foresight=False"):
        seer = shield(limited(make()), between_walls, **options)
    assert seer.foresight
    assert "foresees the noise" in str(seer)
    blind = shield(limited(make()), between_walls, foresight=False, **options)
    assert (blind.guarantee, blind.foresight) == ("statistical", False)
    reached = [(push(blind, seed), blind.unwrapped.x)[1] for seed in range(5)]
    assert 0.8 < min(reached) <= max(reached) < 1
    learned = blind.supervisor.certifier
    learned.calibration = learned.calibration._replace(widest=learned.room)  # so that it stays
    assert len(set(inputs(blind))) == 1 < len(set(inputs(seer)))


# Refusals


def other_space(name, space):
    def model(rng):
        setattr(cart := RoughCart(), name, space)
        return cart

    return model


class BlownCart(RoughCart):
    def force(self, u):
        return super().force(u) + 0.8


def only_position(env):
    return gym.wrappers.TransformObservation(env, lambda x: x[:1], gym.spaces.Box(-9, 9, (1,)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sync": lambda sim, x: setattr(sim, "x", x[0])}, r"misses state.*observation\[1\]"),
        ({"sync": lambda sim, x: setattr(sim, "v", x[1])}, r"misses state.*observation\[0\]"),
        ({"sync": lambda sim, x: None}, "misses state"),
        ({"sync": lambda sim, x: sync(sim, 10 * x)}, "order and the units"),
        ({"sync": lambda sim, x: sim.set_state(x)}, "Calling sync failed.*RoughCart"),
        ({"sync": None}, "needs sync="),
        ({"model": None}, "model= must be a function"),
        ({"model": RoughCart()}, "model= must be a function"),
        ({"model": lambda rng: 3}, "must return a gymnasium.Env"),
        ({"model": lambda rng: RoughCart(np.random.default_rng().random())}, "same state"),
        ({"model": other_space("action_space", gym.spaces.Box(-2, 2, (1,)))}, "action space"),
        ({"model": lambda rng: only_position(RoughCart())}, "observation space"),
        ({"model": lambda rng: limited(BlownCart(rng.uniform(0, 2))), "steps": 256}, "too wide"),
        ({"model": lambda rng: limited(RoughCart(rough=60)), "steps": 256}, "too wide"),
        ({"guarantee": "forever"}, "needs an exact twin"),
        ({"horizon": 100, "max_twin_steps": 200}, "Give at least 400"),
    ],
)
def test_what_cannot_work_is_refused_before_the_plant_moves(options, message):
    plant, positions = seal(RoughCart())
    with pytest.raises((TypeError, ValueError), match=message):
        guarded(plant, **options)
    assert not positions


def test_state_that_no_observation_shows_is_named():
    def only_speed(env):
        return gym.wrappers.TransformObservation(env, lambda x: x[1:], gym.spaces.Box(-9, 9, (1,)))

    options = {"model": lambda rng: only_speed(draw(rng)), "backup": lambda seen: -seen}
    with pytest.raises(ValueError, match=r"does not fade.*sim\.x"):
        guarded(only_speed(RoughCart()), sync=lambda sim, x: setattr(sim, "v", x[0]), **options)


def test_the_plant_is_no_model_and_no_hunt_moves_it():
    plant = RoughCart()
    with pytest.raises(ValueError, match="the plant itself"):
        guarded(plant, model=lambda rng: plant)
    with pytest.raises(TypeError, match="measure_risk"):
        check_filter(guarded(plant))
