"""`measure_risk`, against SciPy and against systems whose risk is known."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from carts import Cart
from risk_coverage import RISK, Lightning, covered
from scipy.stats import binomtest
from uncertain import RoughCart, between_walls, brake, guarded, limited, seal

from ubf_gym.wrappers import measure_risk, shield


class Judged(Lightning):
    def step(self, action):
        return *super().step(action)[:4], {"cost": float(self.x > 1)}


@pytest.mark.parametrize("confidence", [0.9, 0.99])
@pytest.mark.parametrize("episodes", [1, 20, 300])
def test_the_bound_is_the_exact_binomial_one(episodes, confidence):
    risk = measure_risk(Judged(), episodes, confidence=confidence)
    interval = binomtest(risk.violations, episodes, alternative="less").proportion_ci(confidence)
    assert (risk.episodes, risk.confidence) == (episodes, confidence)
    assert risk.bound == pytest.approx(interval.high)


def test_the_bound_covers_a_known_risk_and_is_not_idle():
    risks = covered(Judged(), repeats=200)
    # An honest bound has fewer than 182 in one experiment of 200.
    assert 182 <= sum(risk.bound >= RISK for risk in risks) < 200
    assert np.mean([x.violations / x.episodes for x in risks]) == pytest.approx(RISK, rel=0.15)


def test_a_model_shield_is_measured_on_draws_and_its_plant_rests(capsys):
    plant, positions = seal(RoughCart(power=0.1))
    env = guarded(plant)
    risk = measure_risk(env, 30, progress=True)
    assert (risk.violations, risk.steps, positions) == (0, 1200, [])
    assert risk.bound == pytest.approx(1 - 0.05 ** (1 / 30))
    assert 0.05 < risk.changed < 0.9
    assert all(text in str(risk) for text in ("0 of 30", "9.5%", "fresh draws", "stubborn"))
    assert "Measuring the risk" in capsys.readouterr().err
    assert env.guarantee == "statistical"
    assert measure_risk(env, 3) == measure_risk(env, 3) != measure_risk(env, 3, seed=1)


def test_without_room_the_draws_violate():
    env = guarded(RoughCart())
    certifier = env.supervisor.certifier
    loose = certifier.calibration._replace(room=np.zeros(1), widest=np.zeros(1))
    certifier.found = replace(certifier.found, calibration=loose)
    risk = measure_risk(env, 10, policy=lambda seen: [1.0])
    assert risk.violations > 0
    assert risk.by_agent == {"your policy": (risk.violations, 10)}


def test_the_plant_moves_only_when_asked():
    plant, positions = seal(RoughCart())
    outer = gym.wrappers.ClipAction(guarded(plant))
    with pytest.raises(TypeError, match=r"ClipAction lies outside.*on_plant=True"):
        measure_risk(outer, 2)
    assert not positions
    risk = measure_risk(outer, 2, policy=lambda seen: np.ones(1), steps=5, on_plant=True)
    assert (risk.steps, len(positions)) == (10, 12)


@pytest.mark.parametrize(("steps", "ran"), [(None, 40), (7, 7), (500, 40)])
def test_the_printout_covers_no_longer_episodes_than_ran(steps, ran):
    risk = measure_risk(limited(Cart()), 2, policy=lambda seen: np.zeros(1), steps=steps)
    assert risk.steps == 2 * ran
    assert f"up to {ran} steps" in str(risk)


def test_any_filter_is_measured_and_so_is_none():
    def ram(observation):
        return np.ones(1)

    env = shield(limited(Cart()), between_walls, backup=brake, horizon=8)
    assert measure_risk(env, 5, policy=ram).violations == 0
    assert measure_risk(limited(Cart()), 5, policy=ram).bound == 1


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (RoughCart, {}, "Nothing judges"),
        (lambda: gym.vector.SyncVectorEnv([Cart]), {}, "one environment"),
        (Cart, {"episodes": 0}, "episodes must"),
        (Cart, {"confidence": 95}, "confidence must"),
        (Cart, {"confidence": 1}, "below 1"),
        (Cart, {"policy": "random"}, "policy must"),
    ],
)
def test_bad_input_is_refused(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        measure_risk(make(), **options)
