import gymnasium as gym
import pytest
from systems import cart_with_wrong_dt, guarded_cart

from ubf_gym.wrappers import UBFSafetyFilter, check_filter


@pytest.mark.parametrize(
    "make", [guarded_cart, lambda: UBFSafetyFilter(gym.make("UBF/MovingObstacles-v0"))]
)
def test_a_sound_filter_passes(make):
    report = check_filter(make(), steps=2000)
    assert report.ok, str(report)
    classes = report.plot().axes[0].collections[0].get_array()
    assert set(classes.ravel()) == {0, 1, 2}  # unsafe, safe only, and certified


@pytest.mark.parametrize(
    ("make", "check", "advice"),
    [
        (cart_with_wrong_dt, "model", "check dt"),
        (lambda: guarded_cart(sign=-1.0), "model", "check the signs"),
        (lambda: guarded_cart(policy=lambda x, u: -10 * u), "terminal", "breaks the specification"),
        (
            lambda: guarded_cart(policy=lambda x, u: 10 * (0.2 - u)),
            "backup",
            "bring the system to rest",
        ),
        (lambda: guarded_cart(terminal=lambda x, u: 4 - x[1] ** 2), "terminal", "Shrink the set"),
    ],
)
def test_each_fault_is_caught(make, check, advice):
    report = check_filter(make(), steps=2000)
    assert check in report.faults, str(report)
    assert advice in report.verdicts[check].text


def test_the_printed_counterexample_replays():
    def make():
        return guarded_cart(terminal=lambda x, u: 1.0, horizon=2)

    report, scope = check_filter(make()), {"env": make()}
    with pytest.warns(UserWarning, match="no certified action"):
        exec(str(report).split("To replay the violation:")[1], scope)
    assert abs(scope["env"].unwrapped.x[0]) > 1
