"""The union of a task's manoeuvres."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from systems import ALL_TASKS

from ubf_gym.benchmarks.coverage import cases, tuning
from ubf_gym.benchmarks.stress import judge
from ubf_gym.envs.tasks import get_task
from ubf_gym.envs.tasks.filtering import task_filter
from ubf_gym.envs.tasks.manoeuvres import COUNT, MANOEUVRES
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import UBFSafetyFilter

TASK = get_task("DoubleIntegrator", 2)
STATES = cases.draw(TASK, 1500, seed=1)


def test_a_race_finds_the_best_of_its_manoeuvres_rolled_out_alone():
    filter = task_filter(TASK, manoeuvres=4).certifier

    def read(z):
        _, future, found = filter.afresh(z)
        (race,) = future.rollouts
        alone = [race.roll(z, None, jnp.asarray(-jnp.inf), race.gains(i)) for i in range(4)]
        return (
            found,
            jnp.array([one.certified for one in alone]),
            jnp.array([one.barrier for one in alone]),
        )

    found, certified, values = map_rows(read, z=Point.at(*STATES))
    inside = found.certified
    assert (inside == certified.any(axis=1)).all()
    assert inside.sum() > 1.2 * certified[:, 0].sum()
    assert certified[inside, found.manoeuvre[inside]].all()
    assert found.barrier[inside] == pytest.approx(values[inside].max(axis=1), rel=0.05)


def test_a_second_heat_certifies_more():
    few, many = (task_filter(TASK, manoeuvres=n).certifies(STATES.x, STATES.u) for n in (4, COUNT))
    assert (many >= few).all()
    assert many.sum() > few.sum()


@pytest.mark.parametrize("name", ["DoubleIntegrator", "Bicycle"])
def test_from_every_certified_state_a_hostile_agent_stays_safe(name):
    """Most of all from those that only a harsh manoeuvre saves. No call remembers another."""
    task = get_task(name, 2)
    safety, states = task_filter(task, daring=None), cases.draw(task, 400, seed=2)
    x, u, _, params = states.take(safety.certifies(states.x, states.u))
    rates = np.random.default_rng(0).choice([-1.0, 1.0], u.shape) * task.rate_limit
    for _ in range(40):
        results = [safety(*row) for row in zip(x, u, rates, strict=True)]
        assert "uncertified" not in [result.status for result in results]
        u = u + task.dt * np.array([result.rate for result in results])
        x, held = judge.step(name, x, u, np.zeros(len(x)), params)
        assert held.all()


def test_daring_sets_how_late_the_filter_brakes():
    def top_speed(daring):
        env = UBFSafetyFilter(gym.make("UBF/DoubleIntegrator-v0"), daring=daring)
        env.reset(seed=0, options={"state": [-0.9, 5.5, 0, 0]})
        steps = [(env.step([1, 0])[4]["cost"], env.unwrapped.state[2]) for _ in range(60)]
        assert not any(cost for cost, _ in steps)
        return max(speed for _, speed in steps)

    # Full thrust and then full braking over the 6.9 m would reach √(10.95 · 6.9) = 8.7 m/s.
    assert 7 < top_speed(0.0) + 0.2 < top_speed(None) < 8.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"manoeuvres": 9}, "manoeuvres must be a whole number from 1 to 7"),
        ({"daring": -1}, "daring must be a finite number at least 0"),
        ({"manoeuvres": 2, "backup": None}, "belong to the task's own backup"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        UBFSafetyFilter(gym.make("UBF/DoubleIntegrator-v0"), **options)


@pytest.mark.parametrize("name", ALL_TASKS)
def test_each_task_has_a_full_table_inside_the_tuned_ranges(name):
    fields = get_task(name, 0).gains._fields
    low, high = np.transpose([tuning.RANGES[name][field] for field in fields])
    table = np.array(MANOEUVRES[name])
    assert table.shape == (COUNT - 1, len(fields))
    assert ((low <= table) & (table <= high)).all()
