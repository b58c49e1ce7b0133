"""What every public function of the core promises: jit, vmap, grad, padding and export."""

import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from benchmarks.catalogue import cases

CASES = cases()
IN_NUMPY = {
    "structure_mask",
    "structure_ladder",
    "warp_grid",
}  # constants, made from settings alone


@pytest.fixture(autouse=True)
def strict_promotion():
    """Of dtypes. That of ranks is strict in every test."""
    with jax.numpy_dtype_promotion("strict"):
        yield


@functools.cache
def jitted(name):
    return jax.jit(CASES[name].call)


def assert_close(ours, theirs):
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert np.isfinite(b).all()
        assert_allclose(a, b, rtol=2e-3, atol=2e-3 * np.abs(b).max(initial=1e-2))


def summary(result):
    """One number that depends on every entry, and not on zeros that pad the first axis."""
    floats = (x.ravel() for x in jax.tree.leaves(result) if jnp.issubdtype(x.dtype, jnp.floating))
    return sum(jnp.sum(x * np.cos(np.arange(len(x)), dtype=x.dtype)) for x in floats)


def test_the_catalogue_has_every_public_function_of_the_core():
    things = {name: getattr(ja, name) for name in ja.__all__}
    core = {
        name
        for name, thing in things.items()
        if thing.__module__.split(".")[1] in ("features", "hmm", "adapt")
        and not inspect.isclass(thing)
    }
    assert core - IN_NUMPY == {name.split(",")[0] for name in CASES}


@pytest.mark.parametrize("name", CASES)
def test_vmap_equals_one_by_one_and_padding_changes_nothing(name):
    call, value, pads, _ = CASES[name]
    if not pads:
        batch = [value, jax.tree.map(lambda x: np.float32(1.01) * x, value)]
        together = jax.jit(jax.vmap(call))(jax.tree.map(lambda *x: np.stack(x), *batch))
        for row, own in enumerate(batch):
            assert_close(
                jax.tree.map(lambda x, i=row: np.asarray(x)[i], together), jitted(name)(own)
            )
        return
    batch = np.stack([np.concatenate([value, np.full_like(value, x)]) for x in (0, 1e30, np.nan)])
    together, alone = jax.jit(jax.vmap(call))(batch, np.full(3, len(value))), jitted(name)(value)
    for row in range(3):
        own = jax.tree.map(
            lambda x, y, i=row: np.asarray(x)[i, *map(slice, y.shape)], together, alone
        )
        assert_close(own, alone)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.smooth])
def test_gradients_match_finite_differences_in_float64(name, float64):
    call, value, pads, _ = in_float64()[name]
    rng, rest = np.random.default_rng(1), []
    if pads:
        rest, value = [len(value)], np.concatenate([value, np.full_like(value[:5], np.nan)])
    step = jax.tree.map(lambda x: 1e-9 * rng.normal(size=x.shape), value)
    both = jax.jit(jax.value_and_grad(lambda v: summary(call(v, *rest))))
    (level, slope), (above, _), (below, _) = (
        both(jax.tree.map(lambda x, d, s=sign: np.asarray(x) + s * d, value, step))
        for sign in (0, 1, -1)
    )
    expected = sum(map(np.vdot, *map(jax.tree.leaves, (slope, step))))
    assert level.dtype == np.float64 and expected != 0
    assert_allclose((float(above) - float(below)) / 2, expected, rtol=1e-3)


@functools.cache
def in_float64():
    return cases(dtype=np.float64)


def faults(call, value):
    """What an accelerator would refuse or round too much. A host callback stops the export."""
    exported = jax.export.export(jax.jit(call), platforms=["cuda", "tpu"])(value)
    lines = exported.mlir_module().splitlines()
    return {
        "float64": [s for s in lines if re.search(r"tensor<[\dx]*(complex<)?f64", s)],
        "rounding": [s for s in lines if "hlo.dot_general" in s and s.count("HIGHEST") < 2],
    }


@pytest.mark.parametrize("name", CASES)
def test_export_for_gpus_and_tpus(name):
    assert not any(faults(*CASES[name][:2]).values())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_inputs_precision_is_kept_when_float64_is_allowed(name, dtype, float64):
    call, value, *_ = (CASES if dtype == np.float32 else in_float64())[name]
    results = jax.tree.leaves(jax.eval_shape(call, value))
    kinds = {x.dtype for x in results if x.dtype.kind == "f"}
    assert kinds <= {np.dtype(dtype)}


def test_the_export_check_finds_each_fault(float64):
    x = np.ones((2, 2), np.float32)
    assert faults(lambda v: v @ v, x)["rounding"]
    assert faults(lambda v: v.astype(np.float64), x)["float64"]
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        faults(lambda v: jax.pure_callback(np.sin, x, v), x)
