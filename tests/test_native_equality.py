"""The native back end computes what XLA computes, or it declines."""

import gc
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fuzz.programs import faults
from fuzz.steps import MAKERS
from jax import lax
from jax.extend.core import Primitive

from ubf_gym.runtime import native
from ubf_gym.runtime.native import kernel, lowering
from ubf_gym.runtime.native.rules import RULES
from ubf_gym.runtime.program import map_rows


def run(function, *values, backend="native"):
    columns = {"x": np.array(values, float)}
    return map_rows(lambda x: {"y": function(x)}, backend=backend, **columns)["y"]


def test_random_programs_of_every_supported_primitive_agree_with_xla(monkeypatch):
    admit, seen = lowering.admit, set()
    monkeypatch.setattr(
        lowering, "admit", lambda eqn, op: seen.add(eqn.primitive.name) or admit(eqn, op)
    )
    assert faults(seed=0, names=list(MAKERS), programs=len(MAKERS)) == []
    in_this_jax = {p.name for p in gc.get_objects() if issubclass(type(p), Primitive)}
    missed = RULES.keys() & in_this_jax - seen - {"host_call"}
    assert missed in [set(), {"closed_call"}, {"eval_jaxpr"}]  # two names for one thing


def test_the_random_programs_notice_a_wrong_rule(monkeypatch):
    monkeypatch.setitem(RULES, "lt", RULES["le"])
    assert "but in XLA" in faults(seed=0, names=["lt"] * 8, programs=8)[0]


def test_apply_at_an_index_applies_the_function():
    result = run(lambda x: x.at[1].apply(jnp.exp), [5, np.log(4), 7])
    np.testing.assert_allclose(result, [[5, 4, 7]], 1e-15)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "uint32"])
def test_casts_from_floats_saturate(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    result = run(lambda x: x.astype(dtype), 1e10, -1e10, np.inf, np.nan, 3.9)
    assert result.tolist() == [high, low, high, 0, 3]


def test_a_large_integer_is_rounded_to_float32_once():
    result = run(lambda x: (x.astype(int) + 1).astype(jnp.float32), 2**60 + 2**36)
    assert result == 2**60 + 2**37


def test_neighbouring_signed_and_unsigned_casts_keep_their_values():
    """Vectorised, these mix a shift with a mask, which LLVM 22 gets wrong for AVX-512."""

    def casts(n, x):
        dtypes = "i2", "i4", "i1", "u2"
        return n.concatenate([row.astype(t).astype(int) for row in x.astype(int) for t in dtypes])

    x = -64 * np.arange(1, 13).reshape(2, 6)
    assert run(lambda x: casts(jnp, x), x).tolist() == [casts(np, x).tolist()]


def test_a_power_of_a_constant_power_of_two_keeps_its_digits():
    exponent = 5.483327364279528
    assert run(lambda y: lax.pow(2.0**53, y), exponent) == (2.0**53) ** exponent


def test_integer_constants_wrap():
    assert run(lambda x: lax.add(np.int64(2**63 - 1), np.int64(1)) < 0, 0) == 1


def test_float32_sums_are_rounded_at_each_step():
    assert run(lambda x: x.astype(jnp.float32) @ np.ones(3, "f4"), [2**24, 1, -(2**24)]) == 0


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_any_angle_has_a_sine(name):
    angles = np.array([2.0**48, 2.0**48 + 1, -1e15, 1e22, 1e300])
    result = run(getattr(jnp, name), *angles)
    np.testing.assert_allclose(result, getattr(np, name)(angles), 0, 1e-15)


def test_the_sine_keeps_the_sign_of_zero():
    assert run(lambda x: 1 / jnp.sin(x), 0.0, -0.0).tolist() == [np.inf, -np.inf]


def test_a_batched_gradient_through_a_checkpointed_loop_is_native():
    def twice(a, b):
        return lax.scan(lambda c, _: (jnp.sin(c) * jnp.cos(b), None), a, length=2)[0]

    x = np.array([0.3, -1.2])
    slopes = run(lambda x: jax.vmap(jax.grad(jax.checkpoint(twice)))(x, 2 * x), x)
    expected = np.cos(np.sin(x) * np.cos(2 * x)) * np.cos(x) * np.cos(2 * x) ** 2
    np.testing.assert_allclose(slopes, [expected], 1e-14)


@pytest.mark.parametrize(
    ("function", "exact", "x", "tolerance"),
    [
        (jnp.log1p, lambda x: (1 + x).ln(), -0.4136, 3e-16),
        (jnp.cbrt, lambda x: x ** (1 / Decimal(3)), 4.9e299, 5e-16),
        (lambda x: (jnp.full(4, x) / 3)[0], lambda x: x / 3, 255.5, 0),
        (lambda x: x.astype(jnp.float32) ** -2, lambda x: x**-2, 1.5 * 2.0**-64, 5e-7),
    ],
    ids=["log1p", "cbrt", "div", "integer_pow"],
)
def test_native_code_is_right_where_xla_is_not(function, exact, x, tolerance):
    np.testing.assert_allclose(run(function, x), float(exact(Decimal(x))), tolerance)


def test_a_singular_matrix_gives_no_plausible_solution():
    singular = np.outer([1, 2, 4, 8], [1, 1, 2, 4])
    assert run(jnp.linalg.det, singular) == 0
    assert not np.isfinite(run(lambda a: jnp.linalg.solve(a, jnp.ones(4)), singular)).any()
    assert np.isnan(run(lambda a: jnp.diag(jnp.linalg.cholesky(a)), -np.eye(3))).all()


@pytest.mark.parametrize("function", [jnp.linalg.inv, jnp.linalg.det, jnp.linalg.cholesky])
def test_a_nan_in_a_matrix_shows_in_the_result(function):
    matrices = np.where(np.eye(16).reshape(16, 4, 4), np.nan, np.eye(4))
    assert np.isnan(run(function, *matrices).reshape(16, -1)).any(axis=1).all()


def noisy(x):
    jax.debug.print("{}", x)
    return x


def long_record(x):
    return lax.scan(lambda c, _: (c + 1, c), x, length=1_000_000)[1][-1]


DECLINED = {
    "the primitive 'lgamma'": lax.lgamma,
    "data type float16": lambda x: x.astype(jnp.float16) + 1,
    "data type uint64": lambda x: x.astype(jnp.uint64) // 3,
    "a side effect": noisy,
    "'dot_general' with precision": lambda x: jnp.dot(x[None], x[None], precision="F32_F32_F32"),
    "'exp' with accuracy": lambda x: lax.exp(x, accuracy=lax.Tolerance(atol=0.1)),
    "a bit cast": lambda x: lax.bitcast_convert_type(x, jnp.int32)[0],
    "working memory": long_record,
    "10,000,000,000 elements": lambda x: x + jnp.arange(10**10)[3],
}


@pytest.mark.parametrize("reason", DECLINED)
def test_what_no_rule_covers_is_declined(reason):
    with pytest.raises(ValueError, match=reason):
        run(DECLINED[reason], 1.0)


def test_a_parameter_from_a_later_jax_is_declined():
    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(lax.neg)(1.0)
    (eqn,) = jaxpr.eqns
    jaxpr.eqns[0] = eqn.replace(params={"saturate": True})
    with pytest.raises(native.Unsupported, match="'neg' with saturate=True"):
        native.lower(jaxpr, [0], [0])


def fail(*_):
    raise KeyError("unforeseen")


def test_a_failing_rule_falls_back(monkeypatch):
    monkeypatch.setitem(RULES, "neg", RULES["neg"]._replace(emit=fail))
    assert run(lax.neg, 2.0, backend="auto") == -2
    with pytest.raises(ValueError, match="KeyError: 'unforeseen'"):
        run(lax.neg, 2.0)


def test_a_failure_in_llvm_falls_back(monkeypatch, tmp_path):
    monkeypatch.setenv("UBF_GYM_CACHE", str(tmp_path))
    monkeypatch.setattr(kernel.llvm, "parse_assembly", fail)
    assert run(lambda x: x + 1234.5, 0.5, backend="auto") == 1235
