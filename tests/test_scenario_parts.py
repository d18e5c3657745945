"""The parts of a shield on scenarios: its fallback, its watch and its statistics."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from uncertain import RoughCart, guarded

from ubf_gym import SafetyWarning
from ubf_gym.certifiers.scenarios.outlooks import Outlooks
from ubf_gym.certifiers.scenarios.paths import Room
from ubf_gym.certifiers.scenarios.watch import Watch
from ubf_gym.synthesis.calibration import selection
from ubf_gym.synthesis.calibration.selection import runners_up, worst_few
from ubf_gym.synthesis.calibration.tails import beyond
from ubf_gym.wrappers import shield


class Echo(gym.Env):
    """Its level is the input plus a load from a queue. A high input drops the last load in it."""

    action_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
    coming = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.loads = 0.0, [0.0] * 3
        return np.zeros(4), {}

    def step(self, action):
        self.loads[-1] *= float(action[0]) < 0.6
        self.level = float(action[0]) + self.loads.pop(0)
        self.loads.append(self.coming)
        return np.array([self.level, *self.loads]), 0.0, False, False, {}


def set_echo(sim, observation):
    sim.level, *sim.loads = observation.tolist()


def test_a_lack_that_later_inputs_can_mend_goes_before_one_that_is_sure():
    def model(rng):
        return gym.wrappers.TimeLimit(Echo(), 10)

    def safe(sim):
        return 0.5 - sim.level

    backups = [lambda seen: np.zeros(1), lambda seen: np.full(1, 0.6)]
    options = {"backup": backups, "horizon": 2, "steps": 256, "progress": False}
    env = shield(plant := Echo(), safe, model=model, sync=set_echo, **options)
    env.reset(seed=0)
    warnings.simplefilter("ignore", SafetyWarning)  # no simulator has a load
    env.supervisor.certifier._learns, plant.coming = False, 0.9
    env.step([0.0])
    plant.coming = 0.0
    # The first backup is 0.4 too high in the third step, and the second 0.1 at once.
    assert max(env.step([0.0])[0][0] for _ in range(4)) <= 0.5


@pytest.mark.slow
def test_the_watch_needs_less_evidence_as_the_room_goes():
    def run(thresholds):
        env = guarded(cart := RoughCart(power=0.3))
        certifier = env.supervisor.certifier
        certifier.calibration = certifier.calibration._replace(thresholds=thresholds)
        env.reset(seed=0)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            while cart.x < 1 and not any("simulators predict" in str(x.message) for x in heard):
                env.step([1.0])
                assert cart.t < 60
        return cart.x, certifier

    unwatched, certifier = run(np.inf)
    reported = run(certifier.ensemble.watch.peaks + 1e-9)[0]  # which the plant never passes
    assert reported < 1 <= unwatched


def test_under_the_widest_room_an_input_that_loses_margin_is_still_refused():
    env = guarded(cart := RoughCart())
    env.reset(seed=0)
    warnings.simplefilter("ignore", SafetyWarning)  # it is moved by hand
    cart.x, cart.v = 0.8, 0.3
    env.step([0.0])
    certifier = env.supervisor.certifier
    room = Room.of(np.array([0.9]), certifier.calibration.scale)
    outlooks, (backup,) = Outlooks(certifier._order, room, 5000), certifier.backups
    outlooks.lift_bars()
    outlooks.heeded = []  # so that nothing but the floors of the first steps decides
    each = certifier.run(lambda: [outlooks.of(np.array([u]), backup) for u in (-1.0, 1.0)])
    assert [outlook.is_whole for outlook in each] == [True, False]


def test_the_likeliest_scenarios_are_those_that_predict_the_plant():
    random, gains = np.random.default_rng(0), np.array([[0.8], [0.99], [1.01], [1.3]])
    watch = Watch(np.zeros(2), len(gains))
    assert watch.likeliest().all()
    for u in random.uniform(-1, 1, 20):
        watch.update(random.normal([u, 0.0], 0.02), gains * [u, 0.0])
    assert watch.likeliest().tolist() == [False, True, True, False]


@pytest.mark.slow
def test_a_plant_that_violates_in_the_calibration_becomes_a_scenario(monkeypatch):
    def mildest(table, most):
        return [int(table.sum(axis=1).argmax())]

    monkeypatch.setattr(selection, "worst_few", mildest)
    warnings.simplefilter("ignore", SafetyWarning)
    found = guarded(RoughCart(), seed=77).backup
    assert len(found.calibration.seeds) > 1
    assert found.backups[0].horizon == 6  # as the user gave it


def test_the_tail_of_an_exponential_sample_has_the_quantile_of_its_law():
    sample = np.random.default_rng(0).exponential([1.0, 3.0], (5000, 2))
    np.testing.assert_allclose(beyond(sample, 1e-6, 1.0), np.log(1e6) * np.array([1, 3]), rtol=0.1)


def test_the_worst_few_are_the_ends_of_the_range_and_the_runners_up_lie_near_them():
    parameters = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    table = 0.05 * np.hstack([parameters, -parameters])
    chosen = worst_few(table, 4)
    assert (table[chosen].min(axis=0) < -0.045).all()
    others = runners_up(table, chosen)
    assert len(others) == 20
    assert not set(others) & set(chosen)
    assert np.abs(parameters[others]).max(axis=1).min() > 0.85
