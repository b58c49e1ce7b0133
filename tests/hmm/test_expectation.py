"""The pruned, tiled E-step against the dense functions."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxadapt as ja
from jaxadapt.corpus.packing import batches, pack
from jaxadapt.corpus.transcripts import Transcribed
from jaxadapt.language.grammar import phone_loop
from jaxadapt.language.network import expand
from jaxadapt.language.tokens import read_text
from jaxadapt.language.transcript import transcript_network

from .. import reference, synthetic

TOPOLOGY = synthetic.topology(triphones=True)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setenv("JAXADAPT_MEMORY_GB", "1")


def model_of(kind, topology=TOPOLOGY):
    """States that are told apart by their weights, if they share Gaussians."""
    rng = np.random.default_rng(0)
    model = synthetic.mixtures(rng, kind, topology.states.size, 12, (4, 5))
    weights = rng.dirichlet(np.full(12, 0.1), model.weights.shape[:2])
    return dataclasses.replace(model, weights=jnp.float32(weights))


def spoken(model, words, rng, topology=TOPOLOGY, frames=3):
    """Frames drawn from the states of the words' first pronunciations."""
    said = [synthetic.LEXICON.phones(word, topology)[0] for word in words]
    states = topology.states[reference.unit_sequence(topology, said)].ravel()
    states = states.repeat(rng.integers(1, 2 * frames, len(states)))
    means, variances, weights, books = map(np.asarray, jax.tree.leaves(model))
    picks = (rng.random((len(states), 2, 1)) < weights[states].cumsum(2)).argmax(2)
    at = books[states, None], picks.repeat(model.streams, 1), np.arange(model.dim)
    features = np.float32(rng.normal(means[at], np.sqrt(variances[at])))
    network = transcript_network(
        read_text(" ".join(words), synthetic.LEXICON), synthetic.LEXICON, topology
    )
    return Transcribed(None, features, network)


def corpus(model, sizes, topology=TOPOLOGY):
    rng = np.random.default_rng(1)
    return [spoken(model, synthetic.sentence(rng, n).split(), rng, topology) for n in sizes]


def packed(items, topology=TOPOLOGY, tight=False):
    """With NaN in the padding. The wide layout pays for padding, so it needs a `tight` shape."""
    (batch,) = pack([items], topology, 256, slots=len(items)) if tight else batches(items, topology)
    inside = np.zeros(len(batch.speech.features), bool)
    for rows in batch.split(np.arange(len(inside))):
        inside[rows] = True
    inside = inside.reshape(-1, *[1] * (batch.speech.features.ndim - 1))
    return batch.changed(features=np.where(inside, batch.speech.features, np.float32("nan")))


# Unoptimised, it would run for longer than it compiles.
@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _dense(model, graph, x, n):
    scores = ja.score(model, x)
    found = ja.forward_backward(graph, scores, n)
    given = model, x, found.occupancy, graph.emissions
    return (
        found,
        ja.viterbi(graph, scores, n),
        ja.accumulate(*given),
        ja.accumulate_features(*given),
    )


def dense_inputs(items, topology=TOPOLOGY):
    lengths = np.array([len(item.features) for item in items])
    padded = [np.pad(x.features, [(0, lengths.max() - len(x.features)), (0, 0)]) for x in items]
    graphs = ja.stack_graphs([expand([item.network], topology) for item in items])
    return graphs, np.stack(padded), lengths


def dense(model, items, topology=TOPOLOGY):
    return jax.device_get(_dense(model, *dense_inputs(items, topology)))


def assert_sums(ours, each, weights=None):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(each), strict=True):
        b = np.tensordot(np.ones(len(b)) if weights is None else weights, b, 1)
        assert np.abs(a - b).sum() < 1e-3 * np.abs(b).sum()


def by_state(batch, values):
    """A tile's values of each listed state, summed into the states of the whole graph."""
    listed = np.asarray(batch.alignment.states).ravel()
    return np.bincount(listed, np.ravel(values), len(batch.speech.graph.loops))


@functools.cache
def of_kind(kind):
    """One transcript is several windows long, and one has too few frames for any path."""
    topology = synthetic.topology(triphones=True, skips=kind == "tied")
    model = model_of(kind)
    items = corpus(model, [3, 45, 1, 8, 5], topology)
    items[-1] = items[-1]._replace(features=items[-1].features[:3])
    assert 3 * len(items[1].network.units) > 700
    return model, topology, items, dense(model, items, topology)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize(
    "kind", ["continuous", *(pytest.param(x, marks=pytest.mark.slow) for x in ("tied", "semi"))]
)
def test_it_equals_the_dense_route(kind, parallel):
    model, topology, items, (soft, _, statistics, moments) = of_kind(kind)
    batch = packed(items, topology, tight=parallel and kind != "tied")
    pruning = ja.Pruning(fallback=kind == "continuous", parallel=parallel)
    found = ja.e_step(model, batch.speech, pruning=pruning)
    batch = batch._replace(alignment=found.alignment)
    assert_allclose(found.alignment.log_likelihoods[:5], soft.log_likelihood, rtol=1e-5)
    assert found.log_likelihood == -np.inf
    assert found.frames == sum(len(item.features) for item in items[:-1])
    assert_sums(found.statistics, statistics)
    assert_sums(ja.accumulate_speech_features(model, batch.speech, found.alignment), moments)
    occupancy, loops = (
        by_state(batch, x) for x in (found.alignment.occupancy.sum(2), found.alignment.loops)
    )
    for index, (first, stop) in enumerate(batch.speech.spans[:5]):
        assert_allclose(
            occupancy[first:stop], soft.occupancy[index].sum(0)[: stop - first], atol=0.01
        )
        assert_allclose(loops[first:stop], soft.loops[index, : stop - first], atol=0.01)


@pytest.fixture(scope="module")
def model():
    return model_of("continuous")


@pytest.fixture(scope="module")
def items(model):
    return corpus(model, [3, 45, 1, 8])


@pytest.fixture(scope="module")
def in_full(model, items):
    return dense(model, items)


@pytest.mark.parametrize("how", ["pruned", "exact", "wide"])
def test_best_paths_equal_viterbis(model, items, in_full, how):
    options = {"exact": how == "exact", "pruning": ja.Pruning(parallel=how == "wide")}
    batch, best = packed(items), in_full[1]
    batch = batch._replace(alignment=ja.align_speech(model, batch.speech, best=True, **options))
    assert_allclose(batch.alignment.log_likelihoods[:4], best.log_likelihood, rtol=1e-5)
    assert not batch.alignment.widened.any()
    loops = by_state(batch, batch.alignment.loops)
    for index, found in enumerate(batch.paths()):
        path, entered = found.states, found.entered
        assert_array_equal(path, best.states[index, : len(items[index].features)])
        assert_array_equal(entered, best.entered[index, : len(path)])
        assert loops[slice(*batch.speech.spans[index])].sum() == np.sum(~entered)


def test_the_exact_search_equals_the_dense_one(model, items, in_full):
    found = ja.e_step(model, packed(items).speech, exact=True)
    assert_allclose(found.alignment.log_likelihoods[:4], in_full[0].log_likelihood, rtol=1e-5)
    assert_sums(found.statistics, in_full[2])


def test_a_lattice_that_is_too_tight_is_retried_for_its_utterance_alone(model, items, in_full):
    speech = packed(items).speech
    usual = jax.device_get(ja.pick_lattice(model, speech))
    phones, margins, edges = usual
    tile = (np.arange(len(phones)) == speech.starts[1] // 64 + 4)[:, None]
    wrong = [
        (0, usual),
        (1, usual._replace(margins=np.where(tile[..., None], margins.clip(max=-1), margins))),
        (1, usual._replace(margins=np.where(tile[..., None], margins.clip(max=1), margins))),
        (3, usual._replace(edges=edges | tile)),
        (3, usual._replace(phones=np.where(tile, np.roll(phones, 4, 0), phones))),
    ]
    for retries, lattice in wrong:
        found = ja.align_speech(model, speech, near=lattice)
        assert found.widened[:4].tolist() == [0, retries, 0, 0] and not found.doubtful.any()
        assert_allclose(found.log_likelihoods[:4], in_full[0].log_likelihood, rtol=1e-5)
        assert_sums(ja.accumulate_speech(model, speech, found), in_full[2])


@pytest.mark.slow
def test_a_long_transcript_that_loses_its_place_is_searched_again(model, items, in_full):
    speech = dataclasses.replace(packed(items).speech, most_states=16384)
    lattice = jax.device_get(ja.pick_lattice(model, speech))
    tile = np.arange(len(lattice.phones)) == speech.starts[1] // 64 + 4
    lattice = lattice._replace(phones=np.where(tile[:, None], lattice.phones + 100, lattice.phones))
    found = ja.align_speech(model, speech, near=lattice)
    assert np.flatnonzero(found.widened).tolist() == [1] and not found.doubtful.any()
    assert_allclose(found.log_likelihoods[:4], in_full[0].log_likelihood, rtol=1e-5)


def test_with_no_fallback_it_says_what_is_doubtful(model, items, in_full):
    batch = packed(items)
    lattice = jax.device_get(ja.pick_lattice(model, batch.speech))
    tile = np.arange(len(lattice.phones)) == batch.speech.starts[1] // 64 + 4
    lattice = lattice._replace(phones=np.where(tile[:, None], lattice.phones + 100, lattice.phones))
    found = ja.align_speech(model, batch.speech, near=lattice, pruning=ja.Pruning(fallback=False))
    assert np.flatnonzero(found.doubtful).tolist() == [1]
    found = ja.align_speech(model, batch.speech, near=lattice)
    assert_allclose(found.log_likelihoods[:4], in_full[0].log_likelihood, rtol=1e-5)


def test_a_later_pass_scores_less_and_finds_the_same(model, items, in_full):
    speech = packed(items).speech
    first = ja.pick_lattice(model, speech)
    later = ja.align_speech(model, speech, near=first).lattice
    assert np.sum(later.margins >= 0) < np.sum(first.margins >= 0)
    found = ja.align_speech(model, speech, near=later)
    assert_allclose(found.log_likelihoods[:4], in_full[0].log_likelihood, rtol=1e-5)


def test_speech_that_misleads_the_window_or_loops_is_still_right(model, items):
    """The first lingers over a start that sounds like its end; the second has no order at all."""
    x, network = items[1].features, items[1].network
    odd = [
        Transcribed(None, np.concatenate([x[len(x) // 2 :], x[: len(x) // 2]]), network),
        Transcribed(None, items[0].features, phone_loop(TOPOLOGY)),
        *items[2:],
    ]
    found = ja.e_step(model, packed(odd).speech)
    expected = jax.vmap(ja.log_likelihood, (None, 0, 0, 0))(model, *dense_inputs(odd))
    assert_allclose(found.alignment.log_likelihoods[:4], expected, 1e-4)
    assert found.alignment.widened[0] > 0


@pytest.mark.slow
def test_a_flat_model_keeps_its_frames_and_its_share_of_loops(model, items):
    """Its posteriors spread over more states than a tile lists."""
    flat = jax.tree.map(lambda x: 0 * x + x[:1] if x.ndim > 1 else x, model)
    found, expected = ja.e_step(flat, packed(items).speech), dense(flat, items)[0]
    assert found.alignment.occupancy.any(2).all(1).any()
    assert_allclose(found.statistics.frames, found.frames, rtol=1e-4)
    assert_allclose(found.alignment.loops.sum(), expected.loops.sum(), rtol=0.02)


def test_weights_and_lengths_choose_what_counts(model, items, in_full):
    batch, each = packed(items), in_full[2]
    speech, weights = batch.speech, np.float32([0.5, 0, 2, -1])
    found, slots = ja.e_step(model, speech), np.pad(weights, (0, len(speech.lengths) - 4))
    assert_sums(ja.accumulate_speech(model, speech, found.alignment, slots), each, weights)
    by_frame = np.full(len(speech.features), np.nan, np.float32)
    for rows, weight in zip(batch.split(np.arange(len(by_frame))), weights, strict=True):
        by_frame[rows] = weight
    assert_sums(ja.accumulate_speech(model, speech, found.alignment, by_frame), each, weights)
    fewer = dataclasses.replace(speech, lengths=speech.lengths * (slots > 0))
    assert_sums(ja.e_step(model, fewer).statistics, each, weights > 0)
    assert_sums(ja.accumulate_speech(model, fewer, found.alignment), each, weights > 0)


@pytest.mark.slow
def test_gradients_equal_the_dense_ones(model, items):
    batch, (graphs, padded, lengths) = packed(items), dense_inputs(items)

    def with_(arrays):
        return dataclasses.replace(model, means=arrays[0], variances=arrays[1], weights=arrays[2])

    def ours(arrays, x):
        speech = dataclasses.replace(batch.speech, features=x)
        return ja.e_step(with_(arrays), speech, pruning=ja.Pruning(fallback=False))

    def theirs(arrays, x):
        return jax.vmap(ja.log_likelihood, (None, 0, 0, 0))(with_(arrays), graphs, x, lengths).sum()

    arrays, x = (model.means, model.variances, model.weights + 0.01), batch.speech.features
    slopes = jax.grad(lambda *given: ours(*given).log_likelihood, (0, 1))(arrays, x)
    expected = jax.grad(theirs, (0, 1))(arrays, padded)
    assert_sums(slopes[0], [slope[None] for slope in expected[0]])
    assert np.isfinite(slopes[1]).all()
    for own, wanted in zip(batch.split(slopes[1]), expected[1], strict=True):
        assert_allclose(own, wanted[: len(own)], atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("parallel", "size"), [(False, 4e-6), (True, 1e-5)])
def test_derivatives_of_statistics_match_finite_differences(float64, parallel, size):
    """Forward, in reverse and twice, through the posteriors and an estimator to other speech."""
    rng, model = np.random.default_rng(0), model_of("tied")
    speech = packed(corpus(model, [2, 4, 1] if parallel else [3, 20, 8]), tight=parallel).speech
    pruning = ja.Pruning(fallback=False, parallel=parallel)
    speech, graph = dataclasses.replace(speech, features=speech.features[:1536]), speech.graph
    assert np.max(speech.starts + speech.lengths) <= 1536
    point = {
        "features": speech.features,
        "means": model.means,
        "variances": 9 * model.variances,  # so that the posteriors are not all 0 or 1
        "mixture weights": model.weights + 0.01,
        "weights": np.arange(len(speech.lengths)) % 2,  # a weight of 0 has a derivative too
        "loops": graph.loops,
        "arcs": graph.arcs.weights,
        "junctions": graph.junctions[0].weights,
        "scale": 0.7,
    }
    point = {name: np.asarray(x, float) for name, x in point.items()}

    def objective(at):
        arrays = (at[name] for name in ("means", "variances", "mixture weights"))
        mixtures = ja.Mixtures(*arrays, model.codebooks, model.streams)
        moved = eqx.tree_at(
            lambda x: (
                x.features,
                x.graph.loops,
                x.graph.arcs.weights,
                x.graph.junctions[0].weights,
            ),
            speech,
            (at["features"], at["loops"], at["arcs"], at["junctions"]),
        )
        found = ja.align_speech(mixtures, moved, scale=at["scale"], pruning=pruning)
        statistics = ja.accumulate_speech(mixtures, moved, found, at["weights"])
        adapted = ja.map_estimate(mixtures, statistics)
        held_out = ja.aligned_log_likelihood(adapted, moved, found)
        return held_out + found.log_likelihoods.sum() / 100

    every = jax.jit(lambda at, way: jax.jvp(jax.value_and_grad(objective), [at], [way]))

    def along(gradient, way):
        return sum(np.vdot(gradient[name], way[name]) for name in way)

    for name in point:
        way = {key: rng.normal(size=x.shape) * (key == name) for key, x in point.items()}
        (_, gradient), (slope, curvature) = every(point, way)
        above, below = (
            every({key: x + step * way[key] for key, x in point.items()}, way)[0]
            for step in (size, -size)
        )
        assert_allclose(
            [slope, along(gradient, way)], (above[0] - below[0]) / (2 * size), 1e-3, err_msg=name
        )
        error = {
            key: (above[1][key] - below[1][key]) / (2 * size) - curvature[key] for key in point
        }
        assert along(error, error) ** 0.5 < 1e-3 * along(curvature, curvature) ** 0.5, name


@pytest.mark.parametrize("kind", ["continuous", "tied"])
def test_a_best_gaussian_of_no_weight_leaves_float32_gradients_right(kind):
    model = model_of(kind)
    speech = packed(corpus(model, [3])).speech
    weights = np.where(np.arange(12) < 4, np.asarray(model.weights) + 0.1, 0)
    weights = jnp.float32(weights / weights.sum(-1, keepdims=True))
    model = dataclasses.replace(model, weights=weights, variances=model.variances / 20)
    found = ja.align_speech(model, speech, exact=True)

    def total(x):
        return ja.accumulate_speech(
            model, dataclasses.replace(speech, features=x), found
        ).first.sum()

    # Whichever Gaussians share a frame, they sum to it.
    assert_allclose(jax.grad(total)(speech.features)[: speech.lengths[0]], 1, atol=0.02)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.slow
def test_em_under_scan_and_vmap_reuses_its_lattice(model, items, in_full, parallel):
    pruning = ja.Pruning(fallback=False, parallel=parallel)
    speakers = [batch.speech for batch in pack([items[:2], items[2:]], TOPOLOGY, 256, slots=2)]

    def em(speech):
        def step(carry, _):
            found = ja.e_step(carry[0], speech, near=carry[1], pruning=pruning)
            adapted = ja.map_estimate(model, found.statistics)
            return (adapted, found.alignment.lattice), found.log_likelihood

        return jax.lax.scan(
            step, (model, ja.pick_lattice(model, speech, pruning=pruning)), length=2
        )[1]

    totals = jax.jit(jax.vmap(em))(jax.tree.map(lambda *x: np.stack(x), *speakers))
    assert_allclose(totals[:, 0], in_full[0].log_likelihood.reshape(2, 2).sum(1), 1e-5)
    assert np.all(totals[:, 1] > totals[:, 0] + 10)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("best", [False, True])
@pytest.mark.slow
def test_with_a_path_of_warps(model, items, best, parallel):
    rng, bonus, rule = (
        np.random.default_rng(0),
        np.float32([0.1, 0, -0.1]),
        ja.WarpRule(1, False, 0.5),
    )
    x = items[1].features
    x = np.float32(x[:, None] + 0.5 * rng.normal(size=(len(x), 3, model.dim)))
    batch = packed([items[1]._replace(features=x)], tight=parallel)
    graph = expand([items[1].network], TOPOLOGY)
    found = ja.align_speech(
        model,
        batch.speech,
        best=best,
        rule=rule,
        log_jacobians=bonus,
        pruning=ja.Pruning(fallback=not best, parallel=parallel),
    )
    scores = jax.vmap(ja.score, (None, 1), 2)(model, x) + bonus[None, None]
    expected = (ja.viterbi if best else ja.forward_backward)(graph, scores, rule=rule)
    assert_allclose(found.log_likelihoods[0], expected.log_likelihood, rtol=1e-5)
    if best:
        assert_array_equal(found.warps[: len(x)], expected.warps)
        assert_array_equal(found.path[: len(x)], expected.states)
        assert np.ptp(expected.warps) == 2
        occupancy = np.zeros((len(x), len(graph.loops), 3), np.float32)
        occupancy[np.arange(len(x)), expected.states, expected.warps] = 1
    else:
        occupancy = expected.occupancy
    each = jax.vmap(lambda x, o: ja.accumulate(model, x, o, graph.emissions), (1, 2))(x, occupancy)
    assert_sums(ja.accumulate_speech(model, batch.speech, found), each)


def test_slips_are_named(model, items):
    speech = packed(items).speech
    alignment = jax.eval_shape(ja.align_speech, model, speech)
    alignment = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), alignment)
    first = speech.lengths * (speech.starts == 0)
    shorter = dataclasses.replace(speech, features=speech.features[:640], lengths=first)
    slips = {
        "use jax.vmap": lambda: ja.e_step(model, jax.tree.map(lambda x: x[None], speech)),
        r"alpha has shape \(2,\)": lambda: ja.e_step(model, speech, alpha=np.zeros(2)),
        "keep_audio": lambda: ja.e_step(model, speech, alpha=0.1),
        r"speech.features has shape \(4096, 3\)": lambda: ja.e_step(
            model, dataclasses.replace(speech, features=speech.features[:, :3])
        ),
        "goes with a rule": lambda: ja.align_speech(model, speech, rule=ja.WarpRule()),
        "near is of other speech": lambda: ja.e_step(model, shorter, near=alignment),
        "alignment is of": lambda: ja.accumulate_speech(model, shorter, alignment),
        r"weights has shape \(5,\)": lambda: ja.accumulate_speech(
            model, speech, alignment, np.ones(5)
        ),
    }
    for message, slip in slips.items():
        with pytest.raises(ValueError, match=message):
            slip()
