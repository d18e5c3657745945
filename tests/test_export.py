"""Exported C against the wrapper that it came from, and against the compiler's own tools."""

import re
import shutil
import subprocess

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from export_table import agreement, closed_loop
from fragile import Placed, between_the_walls
from systems import DT, ROOT, Cart, cart_filter
from toolchains import TOOLCHAINS, Loaded

from ubf_gym import Backup, Constraint, Model, SafetyFilter, Status, export, load_backup
from ubf_gym.exporting import folders
from ubf_gym.wrappers import CLFCBFFilter, InputRate, UBFSafetyFilter, shield

HOST = TOOLCHAINS["host"]
SANITIZED = "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"
NAME = "wall */ #error out /* ??/\n\\ é \u202e"
PASSED, CORRECTED, BACKUP, UNCERTIFIED = (status.code for status in Status)


def brake(x, u):
    return (jnp.clip(-5 * x[1], -1.8, 1.8) - u) / DT


def walled(dynamics=lambda x, u: jnp.stack([x[1], u[0]])):
    """A cart between walls whose place is a parameter."""
    walls = Constraint(lambda x, u, params: params[0] ** 2 - x[0] ** 2, name=NAME)
    backup = Backup(brake, 60, lambda x, u: 0.01 - x[1] ** 2 - 0.01 * u[0] ** 2)
    model = Model(dynamics, state_dim=2, input_dim=1, dt=DT)
    safety = SafetyFilter(model, walls, 30, backup, params=[1.0], margin=0.02)
    return UBFSafetyFilter(gym.wrappers.TimeLimit(Cart(), 150), safety)


def rated():
    backup = load_backup(ROOT / "tests" / "formats" / "2" / "learned.json")
    env = gym.wrappers.TimeLimit(Placed(), 100)
    return shield(env, between_the_walls, backup=backup, twin=False)


def policy(observation):
    return jnp.tanh(observation @ np.array([1.0, 2.0, 3.0]))


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    env = walled()
    env.reset(seed=0)
    return env, export(env, tmp_path_factory.mktemp("cart") / "out", policy)


@pytest.fixture
def c(cart):
    loaded = Loaded(cart[1])
    loaded.call("reset")
    return loaded


def pushed(c, steps):
    """The positions and statuses in a closed loop on the exact motion."""
    x, seen = np.zeros(2), []
    for _ in range(steps):
        (u,), status = c.call("filter", x, [1.0])
        x = x + DT * np.array([x[1] + DT / 2 * u, u])
        seen.append((x[0], status))
    return np.transpose(seen)


def test_it_agrees_with_the_wrapper_which_it_did_not_step(cart, c):
    assert not cart[0].unwrapped.received
    worst, wrong, seen = agreement(cart[0], c, 1500, lambda sim: sim.x)
    assert (worst <= 1e-9, wrong) == (True, 0)
    assert min(seen["passed"], seen["corrected"]) > 100


@pytest.mark.parametrize("source", [None, ROOT / "tests" / "guarded.c"])
def test_c_alone_passes_under_the_sanitizers(cart, source):
    output = HOST.run(cart[1], *SANITIZED, "-pedantic", "-DTOLERANCE=1e-9", source=source)
    assert output.endswith("PASSED\n")
    assert source or "no violation, alarms 0" in output


def test_the_check_notices_a_wrong_vector(cart, tmp_path):
    folder = shutil.copytree(cart[1], tmp_path / "copy")
    text = (folder / "ubf_vectors.h").read_text()
    (folder / "ubf_vectors.h").write_text(text.replace("{0.0}},", "{1.0}},", 1))
    with pytest.raises(RuntimeError, match="1 wrong statuses"):
        HOST.run(folder)


def test_it_needs_only_libm_and_has_no_globals(cart):
    symbols = subprocess.check_output(["nm", cart[1] / "ubf.o"], text=True)
    assert set(re.findall(r" (\w) ", symbols)) <= set("TtrU")
    names = {f"ubf_{name}" for name in ("reset", "policy", "filter", "alarms")}
    assert set(re.findall(r" T (\w+)", symbols)) == names
    assert set(re.findall(r" U (\w+)", symbols)) <= {"fma", "sqrt", "floor", "roundeven", "rint"}


def test_the_header_states_the_guarantee_and_keeps_a_name_as_text(cart):
    header = (cart[1] / "ubf.h").read_text()
    assert header.isascii()
    for part in ('"forever"', "author's claim", "-2 to 3", "30 per second", "wall * / #error out"):
        assert part in header


def test_the_policy_sees_the_latest_input(c):
    u, _ = c.call("filter", [0, 0], [0.5])
    assert u == 0.75
    assert c.call("policy", [0.1, -1.0])[0] == pytest.approx(np.tanh(0.1 - 2 + 3 * u), abs=1e-12)
    assert np.isnan(c.call("policy", [np.inf, 0])[0])


@pytest.mark.parametrize("wall", [0.3, 1.0])
def test_parameters_are_set_at_run_time(c, wall):
    c["params"][:] = wall
    assert 0.85 * wall < pushed(c, 150)[0].max() <= wall
    assert c.call("alarms")[1] == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_action_gives_the_backups_input(c, bad):
    assert (pushed(c, 3)[1] != BACKUP).all()
    x, before = c["predicted"].copy(), c["input"].copy()
    u, status = c.call("filter", x, [bad])
    assert status == BACKUP
    assert u == pytest.approx(before + DT * np.clip(brake(x, before), -30, 30), abs=1e-6)
    assert c.call("alarms")[1] == c.macros["ALARM_BAD_ARGUMENT"]


def test_a_lost_state_is_bridged_by_the_model(c):
    assert c.call("filter", [np.nan, 0], [1])[1] == UNCERTIFIED
    assert c["input"] == 0
    pushed(c, 8)
    assert c["predicted"][1] > 0.5
    assert {c.call("filter", [np.nan, -np.inf], [1])[1] for _ in range(60)} == {UNCERTIFIED}
    assert abs(c["predicted"][1]) < 1e-3 < c["predicted"][0] < 1


@pytest.mark.parametrize(
    ("x", "late", "alarms"),
    [
        ([0, 0], 0, ""),
        ([0.2, 0], 0, "OFF_MODEL"),
        ([0, 0], 1, "OFF_CLOCK"),
        ([1.2, 0], 0, "OFF_MODEL VIOLATION UNCERTIFIED"),
    ],
)
def test_a_failed_assumption_sets_its_alarm(c, x, late, alarms):
    c.call("filter", [0, 0], [0])
    c["time"][:] += late
    c.call("filter", x, [0])
    assert c.call("alarms")[1] == sum(c.macros[f"ALARM_{name}"] for name in alarms.split())


@pytest.mark.filterwarnings("ignore::ubf_gym.SafetyWarning")
def test_a_learned_barrier_agrees_and_shares_a_program_in_cpp(cart, tmp_path):
    env = rated()
    worst, wrong, seen = agreement(env, Loaded(export(env, tmp_path / "alone")), 1000)
    assert (worst <= 1e-9, wrong, len(seen) > 1) == (True, 0, True)
    folder = export(env, shutil.copytree(cart[1], tmp_path / "both"), prefix="Other")
    assert '"learned"' in (folder / "Other.h").read_text()
    (folder / "both.cpp").write_text(
        '#include "ubf.h"\n#include "Other.h"\n'
        "int main() { ubf_state a; Other_state b; double x[2] = {}, u[1] = {}; ubf_reset(&a); "
        "Other_reset(&b); return ubf_filter(&a, x, u, u) + Other_filter(&b, x, u, u); }"
    )
    subprocess.run("g++ -Wall -Werror both.cpp *.o && ./a.out", shell=True, cwd=folder, check=True)
    assert HOST.run(folder).endswith("PASSED\n")


def switched():
    """A choice between three pushes."""
    env = gym.wrappers.TransformAction(
        gym.wrappers.TimeLimit(Cart(), 150), lambda a: np.float32([a - 1]), gym.spaces.Discrete(3)
    )
    model = Model(lambda x, u: jnp.stack([x[1], u[0] - 1]), state_dim=2, input_dim=1, dt=DT)
    backup = Backup(lambda x, u: (1 - jnp.round(jnp.clip(x[1] / DT, -1, 1)) - u) / DT, 60, None)
    return UBFSafetyFilter(
        env, SafetyFilter(model, cart_filter().spec, None, backup), action="input"
    )


def late_cart():
    safety = cart_filter()
    model = Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=DT, delay=2)
    safety = SafetyFilter(model, safety.spec, 30, safety.backup, margin=0.01)
    return UBFSafetyFilter(gym.wrappers.TimeLimit(Cart(), 150), safety, action="input")


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (late_cart, lambda sim: sim.x),
        (switched, lambda sim: sim.x),
        (
            lambda: gym.make(
                "UBF/SingleIntegrator-v0",
                layout="random",
                gusts=0.5,
                filter="ubf",
                filter_options={"disturbance": 0.5},
            ),
            lambda sim: sim.state,
        ),
        (lambda: gym.make("UBF/MovingObstacles-v0", filter="ubf"), lambda sim: sim.state),
    ],
    ids=["a delay that the plant lacks", "discrete", "a tube in gusts", "a task with a clock"],
)
@pytest.mark.filterwarnings("ignore::ubf_gym.SafetyWarning")
@pytest.mark.slow
def test_other_filters_agree(make, read, tmp_path):
    env = make()
    worst, wrong, _ = agreement(env, Loaded(export(env, tmp_path)), 1000, read)
    assert (worst <= 1e-9, wrong) == (True, 0)


@pytest.mark.parametrize("name", list(TOOLCHAINS)[1:])
@pytest.mark.cross
def test_it_passes_its_vectors_on_another_processor(name, tmp_path):
    tools, env = TOOLCHAINS[name], gym.make("UBF/Bicycle-v0", filter="ubf")
    assert tools.is_installed, "Run `make cross-tools` first."
    env.reset(seed=0)
    export(env, tmp_path, lambda seen: jnp.tanh(seen[:2]), tools.target, cpu=tools.cpu)
    assert tools.run(tmp_path, "-DLOOP_STEPS=100").endswith("PASSED\n")
    if name != "AArch64":
        *_, stack, violations = closed_loop("Bicycle", env, tmp_path, name, 100)
        bound = int(re.search(r"STACK_BYTES (\d+)", (tmp_path / "ubf.h").read_text())[1])
        assert (0.5 * bound < stack <= bound, violations) == (True, 0)


@pytest.mark.slow
def test_an_object_for_a_cortex_m_passes_floats_in_registers(tmp_path):
    export(rated(), tmp_path, target="thumbv7em-none-eabihf", cpu="cortex-m7")
    described = subprocess.check_output(["readelf", "-hA", tmp_path / "ubf.o"], text=True)
    assert all(word in described for word in ("ELF32", "cortex-m7", "VFP registers"))


def unbounded(x, u):
    speed = jax.lax.while_loop(lambda v: v > 100, lambda v: v / 2, x[1])
    return jnp.stack([speed, u[0]])


def task():
    return gym.make("UBF/SingleIntegrator-v0")


def twinned():
    return shield(Placed(), between_the_walls, backup=rated().backup)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (twinned, {}, "rolls out a twin.*twin=False"),
        (lambda: CLFCBFFilter(task()), {}, "OSQP"),
        (lambda: InputRate(task()), {}, "InputRate has no filter"),
        (task, {}, "No filter was found"),
        (cart_filter, {}, "not SafetyFilter"),
        (rated, {"prefix": "a*/b"}, "prefix="),
        (rated, {"target": "thumbv7em-none-eabihf", "cpu": "cortex-m9"}, "'cortex-m9' is not"),
        (rated, {"target": "pdp11-none-elf"}, "cannot compile for pdp11"),
        (rated, {"target": "aarch64_be-linux-gnu"}, "big-endian"),
        (rated, {"target": "armv7-linux-gnueabihf"}, "needs cpu="),
        (rated, {"policy": 3}, "not int"),
        (rated, {"policy": lambda seen: seen}, "returns 2 numbers"),
        (rated, {"policy": lambda seen: np.sin(seen[:1])}, "jax.numpy"),
        (rated, {"policy": lambda seen: jax.lax.lgamma(seen[0])}, "'lgamma', at .*test_export"),
        (rated, {"policy": lambda seen: unbounded(seen, seen)[0]}, "while_loop.*test_export"),
        (lambda: walled(unbounded), {}, "ubf_filter cannot .*while_loop.*test_export"),
        (lambda: gym.wrappers.RescaleAction(rated(), 0, 1), {"policy": policy}, "RescaleAction"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(make, options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        export(make(), tmp_path / "new" / "out", **options)
    assert not list(tmp_path.iterdir())


def test_only_its_own_unchanged_files_are_replaced(tmp_path):
    (tmp_path / "notes").write_text("mine")
    folders.write(tmp_path, {"main.c": b"first", "ubf.o": b"first"})
    folders.write(tmp_path, {"main.c": b"second", "ubf.o": b"second"})
    (tmp_path / "main.c").write_text("edited")
    with pytest.raises(ValueError, match=r"main\.c would be replaced"):
        export(rated(), tmp_path)
    kept = {path.name: path.read_text() for path in tmp_path.iterdir() if path.suffix != ".json"}
    assert kept == {"notes": "mine", "main.c": "edited", "ubf.o": "second"}
    with pytest.raises(ValueError, match="is a file"):
        export(rated(), tmp_path / "notes" / "out")
