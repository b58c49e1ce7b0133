"""Each method of `adapt` and `decode`, written in public calls, gives what the command gives."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxadapt as ja

from .. import synthetic

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """So far from the model that the first pass makes errors, which each method changes."""
    return ja.read_corpus(synthetic.write_corpus(tmp_path_factory.mktemp("p"), {"s": 1.15}, 6))


def only_speaker(model, corpus, **options):
    return jax.tree.map(
        lambda x: x[0], ja.batch_speakers(model, corpus, keep_audio=True, **options)
    )


def stack(trees):
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


align = functools.partial(ja.align_speech, exact=True)  # which compiles sooner


def statistics_of(mixtures, speech):
    return ja.accumulate_speech(mixtures, speech, align(mixtures, speech))


def mllr(model, speech):
    tree = ja.class_tree(model.mixtures, 2, model.silence)
    ladder = ja.structure_ladder("banded-ladder", model.blocks)
    statistics = statistics_of(model.mixtures, speech)
    return ja.apply_transform(model.mixtures, ja.mllr(model.mixtures, statistics, ladder, tree))


def mllr_and_map(model, speech):
    moved = mllr(model, speech)
    return ja.map_estimate(moved, statistics_of(moved, speech))


def estimated(estimate, model, speech):
    return estimate(model.mixtures, statistics_of(model.mixtures, speech))


def warp(model, speech):
    carried, alpha = functools.partial(ja.warp_mixtures, model.mixtures, model.frontend), 0.0
    for steps in 0.04 * np.arange(-4, 5), 0.015 * np.arange(-2, 3):
        held = align(carried(alpha), speech)
        alpha = ja.search_warp(
            lambda a, held=held: ja.aligned_log_likelihood(carried(a), speech, held), alpha + steps
        ).alpha
    return carried(alpha)


def auto(model, speech):
    tree = ja.class_tree(model.mixtures, 16, model.silence, branches=4)
    trust = model.coverage(speech) ** 3

    def moved(origin, statistics):
        return ja.apply_transform(origin, ja.auto_mllr(origin, statistics, tree, trust)[0])

    def warmed(origin, mixtures):
        mixtures = moved(origin, statistics_of(mixtures, speech))
        return origin, mixtures, align(mixtures, speech)

    rivals = [warmed(start, start) for start in (model.mixtures, warp(model, speech))]
    origin, mixtures, _ = max(rivals, key=lambda rival: rival[2].log_likelihoods.sum())
    origin, mixtures, alignment = warmed(origin, mixtures)

    order = np.random.default_rng(0).permutation(len(speech.lengths))
    parts = [np.isin(np.arange(len(order)), order[fold::4]) for fold in range(4)]
    folds = [ja.accumulate_speech(mixtures, speech, alignment, part) for part in parts]
    others = [(moved(origin, sum(folds) - fold), sum(folds) - fold) for fold in folds]

    def held_out(tau):
        models = (ja.map_estimate(*rest, tau) for rest in others)
        return sum(map(ja.aligned_log_likelihood, models, [speech] * 4, [alignment] * 4, parts))

    tau = max([np.inf, 256.0, 64.0, 16.0, 8.0, 4.0, 2.0, 1.0], key=held_out)
    adapted, choice = ja.auto_estimate(origin, stack(folds), tree, trust=trust, tau=tau)
    models = (jax.tree.map(lambda x, i=i: x[i], choice.held_out) for i in range(4))
    after = (align(m, speech).log_likelihoods @ x for m, x in zip(models, parts, strict=True))
    gained = sum(after) > align(model.mixtures, speech).log_likelihoods.sum()
    return adapted if gained else model.mixtures


SHAPE = {"structure": "banded-ladder", "classes": 2}
ADAPT = {
    "auto": (auto, {}),
    "none": (lambda model, _: model.mixtures, {}),
    "mllr": (mllr, SHAPE),
    "map": (functools.partial(estimated, ja.map_estimate), {}),
    "mllr+map": (mllr_and_map, SHAPE),
    "vfs": (functools.partial(estimated, ja.vfs_estimate), {}),
    "ml": (functools.partial(estimated, ja.ml_estimate), {}),
    "warp": (warp, {}),
}


def choices(options, name):
    return next(f.type.__args__ for f in dataclasses.fields(options) if f.name == name)


@pytest.mark.parametrize("method", choices(ja.AdaptOptions, "method"))
@pytest.mark.slow
def test_adapt(method, tone_model, tmp_path):
    page, options = ADAPT[method]
    corpus = synthetic.write_corpus(tmp_path / "data", {"s": 1.08}, 6)
    ja.adapt_model(tone_model, corpus, tmp_path / "out", method=method, **options)
    ours, theirs = (
        page(tone_model, only_speaker(tone_model, corpus)),
        ja.load_model(tmp_path / "out/s"),
    )
    spread = np.sqrt(tone_model.mixtures.variances)
    assert np.abs((ours.means - theirs.mixtures.means) / spread).mean() < 0.01
    assert_allclose(ours.weights, theirs.mixtures.weights, atol=0.02)


class Pages:
    """The ways of `decode --adapt`."""

    def __init__(self, model, corpus, folder):
        self.model, self.mixtures, self.corpus, self.folder = model, model.mixtures, corpus, folder
        self.grammar, self.grid = ja.Grammar.from_ngram(model), ja.warp_grid(model.frontend)
        self.speech = only_speaker(model, corpus, unsupervised=True).with_graph(self.grammar.graph)

    def words(self, mixtures, speech, **options):
        paths = ja.best_paths(speech, ja.align_speech(mixtures, speech, best=True, **options))
        return [[word.label for word in self.grammar.timings(path).words] for path in paths]

    def none(self):
        return self.words(self.mixtures, self.speech)

    def weighed(self, mixtures, speech):
        """The best paths, and the posterior of their phone at each frame."""
        paths = ja.align_speech(mixtures, speech, best=True)
        phones = speech.graph.emissions[paths.path] // 3
        posteriors = ja.survey(mixtures, speech, self.grammar.sketch).phones
        return paths, posteriors[np.arange(len(phones)), phones]

    def mllr(self):
        mixtures, heard = self.mixtures, self.weighed(self.mixtures, self.speech)
        for _ in range(4):
            statistics = ja.accumulate_speech(mixtures, self.speech, *heard)
            transform = ja.mllr(self.mixtures, statistics, prior=100.0)
            mixtures = ja.apply_transform(self.mixtures, transform)
        return self.words(mixtures, self.speech)

    def transformed(self, speech):
        for _ in range(3):
            heard = self.weighed(self.mixtures, speech)
            for _ in range(4):
                statistics = ja.accumulate_speech_features(self.mixtures, speech, *heard)
                transform = ja.fmllr(self.mixtures, statistics, prior=100.0)
                speech = dataclasses.replace(speech, features=transform(speech.features))
        return speech

    def fmllr(self):
        return self.words(self.mixtures, self.transformed(self.speech))

    def warped(self):
        heard = zip(self.corpus, map(" ".join, self.none()), strict=True)
        told = only_speaker(self.model, [dataclasses.replace(u, text=text) for u, text in heard])
        each = (ja.e_step(self.mixtures, told.warped(a), best=True, exact=True) for a in self.grid)
        return self.speech.warped(self.grid[np.argmax([found.log_likelihood for found in each])])

    def warp(self):
        return self.words(self.mixtures, self.warped())

    def auto(self):
        mixtures, speech = self.mixtures, self.transformed(self.warped())
        statistics = ja.accumulate_speech(mixtures, speech, *self.weighed(mixtures, speech))
        tree = ja.class_tree(mixtures, 16, self.model.silence, branches=4)
        transform, _ = ja.auto_mllr(mixtures, statistics, tree, 0.5)
        return self.words(ja.apply_transform(mixtures, transform), speech)

    def warp3d(self):
        return self.words(self.mixtures, self.speech.warped(self.grid), rule=ja.WarpRule())

    def incremental(self):
        state, watch, words = ja.kalman_init(self.mixtures), ja.Watch(), []
        for number, frames in enumerate(self.speech.lengths.tolist()):
            own = np.arange(len(self.speech.lengths)) == number
            chunk = dataclasses.replace(self.speech, lengths=self.speech.lengths * own)
            current = ja.kalman_mixtures(self.mixtures, state)
            found, plain = (ja.e_step(m, chunk, best=True) for m in (current, self.mixtures))
            if number:
                gain = (found.log_likelihood - plain.log_likelihood) / frames
                watch, changed = ja.watch_score(watch, gain)
                if changed:
                    state, current = ja.kalman_init(self.mixtures), self.mixtures
            statistics = ja.accumulate_speech(current, chunk, *self.weighed(current, chunk))
            dynamics = ja.mllr(current, statistics, prior=80 + 8000 / frames)
            state = ja.kalman_step(current, state, statistics, dynamics, 200_000 / frames)
            words.append(self.words(ja.kalman_mixtures(self.mixtures, state), chunk)[number])
        return words

    def bank(self):
        chosen = ja.Bank(self.model, self.folder)([ja.read_audio(self.corpus[0].path)])
        return self.words(chosen.model.mixtures, self.speech)


@pytest.mark.parametrize("method", choices(ja.DecodeOptions, "adapt"))
def test_decode(method, tone_model, corpus, tmp_path):
    pages, options = Pages(tone_model, corpus, tmp_path / "bank"), {}
    if method == "bank":
        others = synthetic.write_corpus(tmp_path / "others", {"a": 0.95, "b": 1.12}, 4, seed=1)
        ja.build_bank(tone_model, others, options.setdefault("bank", pages.folder))
    words = getattr(pages, method)()
    assert words == [*ja.decode_corpus(tone_model, corpus, adapt=method, **options).words.values()]
    assert method == "none" or words != pages.none()
