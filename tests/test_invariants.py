"""What every public function of the core promises: jit, vmap, grad, padding, sharding, export."""

import functools
import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja
from benchmarks.catalogue import PRUNED_PHONES, cases, long_speech

from . import reference
from .shared import on_two_devices

CASES = cases()
SCALES = np.float32([1, 1.2, 0.9, 1.1])  # of a case's value, for each of four speakers
IN_NUMPY = {"structure_mask", "structure_ladder", "warp_grid"}  # made from settings alone


@pytest.fixture(autouse=True)
def strict_promotion():
    """Of dtypes. That of ranks is strict in every test."""
    with jax.numpy_dtype_promotion("strict"):
        yield


@functools.cache
def jitted(name):
    return jax.jit(CASES[name].call)


@functools.cache
def in_float64():
    return cases(dtype=np.float64)


@functools.cache
def with_gradient(name):
    """In float64: a summary, the result and the summary's gradient. One program serves all."""
    call = in_float64()[name].call

    def both(value, *rest):
        result = call(value, *rest)
        return summary(result), result

    return jax.jit(jax.value_and_grad(both, has_aux=True))


def speakers(name):
    """A case's arguments for four speakers. If it pads, the last one is shorter than the rest."""
    _, value, pads, _ = CASES[name]
    values = jax.tree.map(lambda x: np.stack([scale * x for scale in SCALES]), value)
    if not pads:
        return (values,)
    padding = np.stack([np.full_like(value, x) for x in (0, 1e30, np.nan, 0)])
    return np.concatenate([values, padding], 1), len(value) * np.array([10, 10, 10, 7]) // 10


def alone(name, value):
    """The result outside `vmap`, by a program that another test needs too if there is one."""
    if CASES[name].pads or not CASES[name].smooth:
        return jitted(name)(value)
    with jax.enable_x64(True):
        return with_gradient(name)(jax.tree.map(lambda x: np.asarray(x, float), value))[0][1]


def assert_close(ours, theirs):
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert np.isfinite(b).all()
        assert_allclose(a, b, rtol=2e-3, atol=2e-3 * np.abs(b).max(initial=1e-2))


def summary(result):
    """One number that depends on every entry, and not on zeros that pad the first axis."""
    floats = (x.ravel() for x in jax.tree.leaves(result) if jnp.issubdtype(x.dtype, jnp.floating))
    return sum(jnp.sum(x * np.cos(np.arange(len(x)), dtype=x.dtype)) for x in floats)


def precisions(result):
    return {x.dtype for x in jax.tree.leaves(result) if x.dtype.kind == "f"}


def test_the_catalogue_has_every_public_function_of_the_core():
    things = {name: getattr(ja, name) for name in set(ja.__all__) - {"methods"}}
    core = {
        name
        for name, thing in things.items()
        if thing.__module__.split(".")[1] in ("features", "hmm", "adapt")
        and not inspect.isclass(thing)
    }
    assert core - IN_NUMPY == {name.split(",")[0] for name in CASES}


@pytest.fixture(scope="module")
def sharded(request, tmp_path_factory):
    """The selected cases' results on two devices, from `test_sharding.py` in a child process."""
    tests = (item for item in request.session.items if "sharded" in item.fixturenames)
    path = tmp_path_factory.mktemp("sharded") / "results"
    on_two_devices("tests.test_sharding", str(path), *(x.callspec.params["name"] for x in tests))
    return pickle.loads(path.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_sharded_vmap_equals_one_by_one_and_padding_changes_nothing(name, sharded):
    """Under `shard_map` each device runs a plain `vmap`, so that needs no program of its own."""
    assert not isinstance(sharded[name], str), sharded[name]
    _, value, pads, _ = CASES[name]
    assert_close(*sharded[name])
    for row, scale in enumerate(SCALES[:3]):
        expected = jax.tree.leaves(alone(name, jax.tree.map(lambda x, s=scale: s * x, value)))
        for together in sharded[name]:
            found = [x[row] for x in together]
            if pads:
                found = jax.tree.map(lambda x, y: x[*map(slice, y.shape)], found, expected)
            assert_close(found, expected)


@pytest.mark.slow
def test_the_speech_of_the_pruned_cases_is_pruned():
    model, speech = long_speech()
    pruning = ja.Pruning()
    assert pruning.phones < pruning.window < PRUNED_PHONES
    scored = np.asarray(jitted("pick_lattice")(speech.features)) >= 0
    assert 0 < scored.sum(2).max() < pruning.phones
    rows = zip(speech.starts, speech.lengths, strict=True)
    scores = [reference.score(model, speech.features[start : start + n]) for start, n in rows]
    exact = sum(reference.forward(speech.graph, x) for x in scores)
    assert_allclose(alone("e_step", speech.features)[1], exact, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.smooth])
def test_gradients_match_finite_differences_in_float64(name, float64):
    _, value, pads, _ = in_float64()[name]
    rng, rest = np.random.default_rng(1), []
    if pads:
        rest, value = [len(value)], np.concatenate([value, np.full_like(value[:5], np.nan)])
    step = jax.tree.map(lambda x: 1e-9 * rng.normal(size=x.shape), value)

    def at(sign):
        moved = jax.tree.map(lambda x, d: np.asarray(x) + sign * d, value, step)
        return with_gradient(name)(moved, *rest)

    (_, result), slope = at(0)
    above, below = (at(sign)[0][0] for sign in (1, -1))
    expected = sum(map(np.vdot, *map(jax.tree.leaves, (slope, step))))
    assert precisions(result) == {np.dtype(np.float64)} and expected != 0
    assert_allclose((float(above) - float(below)) / 2, expected, rtol=1e-3)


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


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float32) for name in CASES]
    + [(name, np.float64) for name, case in CASES.items() if not case.smooth],
)
@pytest.mark.slow
def test_the_inputs_precision_is_kept_when_float64_is_allowed(name, dtype, float64):
    """The test of gradients checks this for the other cases in float64."""
    call, value, *_ = (CASES if dtype == np.float32 else in_float64())[name]
    assert precisions(jax.eval_shape(call, value)) <= {np.dtype(dtype)}


def test_the_export_check_finds_each_fault(float64):
    x = np.ones((2, 2), np.float32)
    assert faults(lambda v: v @ v, x)["rounding"]
    assert faults(lambda v: v.astype(np.float64), x)["float64"]
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        faults(lambda v: jax.pure_callback(np.sin, x, v), x)
