import copy
import pickle
import textwrap

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from systems import MAIN_TASKS, ROOT, python

from ubf_gym.agents import NewtonRaphsonFlow
from ubf_gym.wrappers import CLFCBFFilter, InputRate, UBFSafetyFilter, VectorUBFSafetyFilter

WRAPPERS = (UBFSafetyFilter, CLFCBFFilter, InputRate)
ACTIONS = np.random.default_rng(0).uniform(-0.3, 1, (60, 2)).astype(np.float32)
each_wrapper = pytest.mark.parametrize("wrapper", WRAPPERS)


def make(wrapper, task="DoubleIntegrator", **options):
    env = wrapper(gym.make(f"UBF/{task}-v0"), **options)
    env.reset(seed=0)
    return env


def same_steps(one, two, actions=ACTIONS):
    return all(data_equivalence(one.step(a), two.step(a), exact=True) for a in actions)


@each_wrapper
@pytest.mark.parametrize("task", MAIN_TASKS)
@pytest.mark.filterwarnings(
    "ignore:.*different from the unwrapped", "error::UserWarning:stable_baselines3"
)
@pytest.mark.slow
def test_both_checkers_pass(wrapper, task):
    env = make(wrapper, task)
    check_env(env, skip_render_check=task != "DoubleIntegrator")
    check_for_sb3(env)
    reference = make(InputRate, task)
    assert (env.action_space, env.observation_space) == (
        reference.action_space,
        reference.observation_space,
    )


@each_wrapper
def test_info_has_its_types_and_totals(wrapper):
    env = make(wrapper)
    infos = [env.step(action)[4] for action in ACTIONS]
    for info in infos:
        assert [type(info[key]) for key in ("cost", "correction", "barrier")] == [float] * 3
        assert (type(info["is_success"]), info["input"].dtype) == (bool, np.float64)
        assert info["filter_status"] in ("passed", "corrected", "backup")
    for key in "cost", "correction":
        assert infos[-1][f"episode_{key}"] == pytest.approx(sum(info[key] for info in infos))
    assert infos[-1]["episode_interventions"] == sum(i["filter_status"] != "passed" for i in infos)
    assert (infos[-1]["episode_cost"] > 0) == (wrapper is InputRate)


@pytest.mark.parametrize("wrapper", WRAPPERS[:2])
def test_the_correction_is_what_was_applied_and_what_is_penalised(wrapper):
    free, taxed, u = make(wrapper, penalty=0.0), make(wrapper, penalty=2.0), np.zeros(2)
    for action in ACTIONS:
        (_, reward, _, _, info), taxed_reward = free.step(action), taxed.step(action)[1]
        assert info["correction"] == pytest.approx(
            np.linalg.norm((info["input"] - u) / 2.5 - action), abs=1e-9
        )
        assert taxed_reward == pytest.approx(reward - 2 * info["correction"] ** 2)
        u = info["input"]
    assert info["episode_correction"] > 1


def test_a_safe_action_has_the_very_same_effect_as_unfiltered():
    filtered, bare = make(UBFSafetyFilter), make(InputRate)
    for action in 0.02 * ACTIONS[:8]:
        one, two = filtered.step(action), bare.step(action)
        assert one[4]["filter_status"] == "passed"
        assert one[4]["input"].tobytes() == two[4]["input"].tobytes()
        assert data_equivalence(one[:4], two[:4], exact=True)


@each_wrapper
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_in_mid_episode_goes_on_alike(wrapper, clone):
    env = make(wrapper)
    for action in ACTIONS[:20]:
        env.step(action)
    twin = clone(env)
    assert same_steps(env, twin)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


@pytest.mark.parametrize(
    ("wrapper", "options"),
    [(UBFSafetyFilter, {"gamma": 0.2}), (CLFCBFFilter, {"clf": False}), (InputRate, {})],
)
def test_it_rebuilds_from_its_spec(wrapper, options):
    env = make(wrapper, **options)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    twin.reset(seed=0)
    assert same_steps(env, twin)


@each_wrapper
@pytest.mark.parametrize("bad", [[np.nan, 0], [np.inf, 0], [0, 0, 0], [[0, 0]], 0.5, "left", None])
def test_a_bad_action_changes_nothing(wrapper, bad):
    env, twin = make(wrapper), make(wrapper)
    assert same_steps(env, twin, ACTIONS[:5])
    with pytest.raises(ValueError, match="The action must"):
        env.step(bad)
    assert same_steps(env, twin)


@each_wrapper
def test_an_action_out_of_range_is_clipped_on_a_copy(wrapper):
    action = np.array([7.0, -3.0])
    assert data_equivalence(make(wrapper).step(action), make(wrapper).step(np.array([1.0, -1.0])))
    assert action.tolist() == [7, -3]


@pytest.mark.parametrize(
    ("wrapper", "state", "message"),
    [
        (UBFSafetyFilter, [3, 3, 0, 0], "violates 'obstacle 1'"),
        (CLFCBFFilter, [1.5, 1.5, 0, 0], "violates 'obstacle 2'"),
        (UBFSafetyFilter, [5.5, 0, 6, 0], "Start slower"),
    ],
)
def test_an_unsafe_start_says_why(wrapper, state, message):
    env = make(wrapper)
    with pytest.raises(ValueError, match=message):
        env.reset(options={"state": state})
    with pytest.raises(gym.error.ResetNeeded):
        env.step(ACTIONS[0])


def test_the_filter_sees_a_state_that_was_set():
    env = make(UBFSafetyFilter)
    env.unwrapped.state = [5.99, 0, 0, 0]
    assert env.step(np.array([1.0, 0]))[4]["filter_status"] == "corrected"


def test_a_zero_residual_follows_the_nominal_law():
    flow = NewtonRaphsonFlow.for_task(gym.make("UBF/DoubleIntegrator-v0"))
    env = make(UBFSafetyFilter, nominal=flow)
    info = [env.step(np.zeros(2))[4] for _ in range(100)][-1]
    assert (info["is_success"], info["episode_cost"]) == (True, 0)


def test_the_baselines_clf_steers_and_its_slack_costs_safety():
    def final(action, **options):
        env = make(CLFCBFFilter, "SingleIntegrator", **options)
        env.reset(options={"state": [4, 0]})
        return [env.step(np.array(action))[4] for _ in range(400)][-1]

    assert final([0.0, 0], clf_weight=100.0)["is_success"]
    assert not final([0.0, 0], clf=False)["is_success"]
    assert final([-1.0, 0], clf=False, barrier_weight=None)["episode_cost"] == 0
    slack = final([-1.0, 0], clf=False, barrier_weight=0.1)
    assert min(slack["episode_cost"], slack["slack"]) > 0


def test_equal_environments_share_their_compiled_code():
    assert make(UBFSafetyFilter).safety is make(UBFSafetyFilter).safety


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: make(UBFSafetyFilter, penalty=-1), "penalty must be"),
        (lambda: make(UBFSafetyFilter, gama=0.1), "'gama'. Valid names: .*penalty.*gamma"),
        (lambda: make(CLFCBFFilter, cfl=False), "'cfl'. Valid names: clf, "),
        (lambda: make(InputRate, penalty=0), "'penalty'. Valid names: .*violation_penalty"),
        (lambda: make(UBFSafetyFilter, stability="no"), "stability must be True or False"),
        (lambda: make(CLFCBFFilter, clf="no"), "clf must be True or False"),
        (lambda: make(InputRate, status_codes="no"), "status_codes must be True or False"),
        (lambda: make(InputRate, time=lambda env, _: 0), "pass spec= too"),
        (lambda: make(InputRate, spec=lambda x, u: x[0]), "a Constraint or a SafetyFilter"),
        (lambda: VectorUBFSafetyFilter(make(InputRate)), "Expected a gymnasium.vector"),
        (lambda: make(CLFCBFFilter, barrier_weight=0), "barrier_weight must be"),
        (lambda: UBFSafetyFilter(make(InputRate)), "only one of"),
        (lambda: UBFSafetyFilter(gym.make("CartPole-v1")), "Discrete actions have no rate"),
        (lambda: UBFSafetyFilter(gym.make("Pendulum-v1")), "pass a SafetyFilter"),
        (lambda: InputRate(gym.make("Pendulum-v1")), "pass rate_limit= and dt="),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_importing_and_stepping_leave_jax_and_torch_alone():
    script = """
        import sys, jax
        before = dict(jax.config.values)
        import gymnasium as gym
        from ubf_gym.wrappers import UBFSafetyFilter
        env = UBFSafetyFilter(gym.make("UBF/SingleIntegrator-v0"))
        env.reset(), env.step(env.action_space.sample())
        assert dict(jax.config.values) == before
        assert not jax._src.xla_bridge.backends_are_initialized()
        assert not {"torch", "matplotlib"} & set(sys.modules)
    """
    result = python("-c", textwrap.dedent(script), cwd=ROOT)
    assert result.returncode == 0, result.stderr
