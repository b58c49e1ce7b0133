"""The MLLR report's experiment: phone errors against the amount of speech, by size of transform."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxadapt as ja
from jaxadapt.corpus.packing import batches
from jaxadapt.corpus.transcripts import Transcribed
from jaxadapt.hmm.mixtures import Natural, natural, powers, score_own_codebooks
from jaxadapt.hmm.recursion import advance, backtrace, finish
from jaxadapt.io.corpus import by_speaker
from jaxadapt.io.lexicon import as_lexicon
from jaxadapt.methods.linear import shaped_mllr, sized_mllr
from jaxadapt.options.adapt import MllrOptions
from jaxadapt.options.train import TrainOptions
from jaxadapt.recipes.recognize.word_errors import WordErrors
from jaxadapt.runtime.cluster import Cluster
from jaxadapt.runtime.threads import parallel_map
from jaxadapt.training.estimates import blank_model
from jaxadapt.training.rounds import Trainer
from jaxadapt.training.schedule import Step

from ..common import data_folder, machine, paired, save_plot
from .phones import phone_bigram, phones_said, read_speech, timed_phones

# The log power, 16 LPC cepstra, and their deltas. A flat start finds silence by the first column.
FRONTEND = ja.Frontend(
    analysis="lpcc",
    cepstra=17,
    energy="windowed",
    layout="regression",
    context=(2,),
    columns=(17, *range(1, 17), 35, *range(19, 35)),
)
AMOUNTS = 1, 2, 5, 10  # utterances
STRUCTURES = "bias", "diagonal", "banded", "block", "full"
CLASSES = 1, 4, 8, 32
VARIATIONS = [
    *((f"{name}, no offset", f"{name} x 1") for name in ("diagonal", "block", "full")),
    *((f"band of {band}", "block x 1") for band in (2, 4, 8)),
    ("block, power apart", "block x 1"),
]
COMPARED = "ladder, by", "banded ladder", "ML,", "MAP", "VFS", "MLLR + MAP", "SMAPLR", "auto_mllr"
SIDE_BY_SIDE = 16  # models in one search
TILE = 64  # frames
MARGIN = 10  # frames

Estimator = Callable[[ja.Statistics], ja.Mixtures]
Key = tuple[str, int]  # a system's name, and the number of utterances that it adapts on
Errors = dict[Key, WordErrors]


class Spoken(NamedTuple):
    features: np.ndarray
    phones: list[str]
    statistics: ja.Statistics


class Trial(NamedTuple):
    """One speaker's utterances to adapt on, and others to recognise."""

    adapt: list[Spoken]
    test: list[Spoken]


def speakers(*folders: str) -> list[list[ja.Utterance]]:
    corpora = [by_speaker(ja.read_corpus(data_folder() / folder)) for folder in folders]
    return [[u for corpus in corpora for u in corpus[name]] for name in sorted(corpora[0])]


def train() -> tuple[ja.Model, list[list[str]]]:
    """Monophones of 8 Gaussians a state, from three quarters of `ocean/bank`; and their phones."""
    corpus = [u for i, own in enumerate(speakers("ocean/bank")) if i % 4 for u in own]
    options = TrainOptions(context="monophone", projection="none")
    blank = blank_model(FRONTEND, as_lexicon(data_folder() / "ocean/lexicon.dic"), options)
    speech = read_speech(blank, corpus)
    trainer = Trainer(Cluster(None), speech, options, None)
    state = trainer.start(blank)
    for size in 0, 0, 0, 2, 4, 8, 0:
        state = trainer.step(state, Step("monophones", size))
    return state.model, phones_said(state.model, speech)


def trials(model: ja.Model, groups: list[list[ja.Utterance]], folds: int) -> Iterator[Trial]:
    """Each fold of a speaker's utterances is tested in turn, after adapting on the next ones."""
    for group in groups:
        speech = read_speech(model, group)
        spoken = list(map(_trimmed, speech, timed_phones(model, speech), _each(model, speech)))
        edges = [len(spoken) * fold // folds for fold in range(folds + 1)]
        for start, stop in itertools.pairwise(edges):
            yield Trial(spoken[stop:] + spoken[:start], spoken[start:stop])


def _trimmed(item: Transcribed, phones: list[ja.Interval], statistics: ja.Statistics) -> Spoken:
    """Most of the silence at an utterance's ends is not worth the time to recognise."""
    start = max(round(phones[0].start * FRONTEND.frame_rate) - MARGIN, 0)
    stop = round(phones[-1].end * FRONTEND.frame_rate) + MARGIN
    return Spoken(item.features[start:stop], [phone.label for phone in phones], statistics)


def _each(model: ja.Model, speech: Sequence[Transcribed]) -> Iterator[ja.Statistics]:
    """Each utterance's own statistics."""
    for batch in batches(speech, model.topology):
        alignment = batch.aligned(model.mixtures).alignment
        for weights in np.eye(len(batch.utterances), len(batch.speech.lengths), dtype=np.float32):
            yield ja.accumulate_speech(model.mixtures, batch.speech, alignment, weights)


class Decoder:
    """The search of `decode --phones`, for many models at once, which costs less for each."""

    def __init__(self, model: ja.Model, said: list[list[str]]) -> None:
        grammar = ja.Grammar.from_ngram(model, phone_bigram(model, said), phones=True)
        graph = jax.device_put(grammar.graph)
        network = grammar.network
        names = np.array(model.topology.phones)[network.units]
        self.names = names.repeat(model.topology.states.shape[1])
        self.onsets = grammar.graph.onsets & (self.names != "SIL")
        self.start = jnp.zeros((len(graph.loops), SIDE_BY_SIDE))

        @jax.jit
        def forward(models: Natural, alpha: Any, features: Any, times: Any, length: Any) -> Any:
            terms = powers(model.mixtures, features)
            scores = jax.lax.map(lambda x: score_own_codebooks(x, terms), models).T
            alpha, _, history = advance(graph, alpha, scores, times, length, True, rescale=False)
            alpha -= alpha.max(0)
            ends = jax.vmap(lambda x: finish(graph.final, x, 0.0, length, True)[1], 1)(alpha)
            return alpha, ends, history

        @jax.jit
        def back(cells: Any, history: Any, times: Any, length: Any) -> Any:
            return jax.vmap(backtrace, (None, 0, -1, None, None))(
                graph, cells, history, times, length
            )

        self.forward = forward
        self.back = back

    def _phones(self, models: Natural, features: np.ndarray) -> list[list[str]]:
        length = len(features)
        padded = np.pad(features, [(0, -length % TILE), (0, 0)])
        tiles = np.arange(len(padded)).reshape(-1, TILE)
        alpha = self.start
        histories = []
        for times in tiles:
            alpha, cells, history = self.forward(models, alpha, padded[times], times, length)
            histories.append(history)
        pieces = []
        for times, history in zip(tiles[::-1], histories[::-1], strict=True):
            cells, *piece = self.back(cells, history, times, length)
            pieces.append(piece)
        states, entered = (np.concatenate(x[::-1], 1) for x in zip(*pieces, strict=True))
        begins = entered & self.onsets[states]
        return [self.names[own[at]].tolist() for own, at in zip(states, begins, strict=True)]

    def errors(self, models: Sequence[ja.Mixtures], test: Sequence[Spoken]) -> list[WordErrors]:
        found = []
        for first in range(0, len(models), SIDE_BY_SIDE):
            some = list(models[first : first + SIDE_BY_SIDE])
            stacked = _stacked(some + some[:1] * (SIDE_BY_SIDE - len(some)))
            heard = list(zip(*(self._phones(stacked, x.features) for x in test), strict=True))
            found += [ja.word_errors([x.phones for x in test], own) for own in heard[: len(some)]]
        return found


@jax.jit
def _stacked(models: list[ja.Mixtures]) -> Natural:
    return jax.vmap(natural)(jax.tree.map(lambda *x: jnp.stack(x), *models))


def measure(decoder: Decoder, trials: Sequence[Trial], systems: dict[Key, Estimator]) -> Errors:
    def one(trial: Trial) -> list[WordErrors]:
        sums = list(itertools.accumulate(x.statistics for x in trial.adapt))
        models = [estimate(sums[:amount][-1]) for (_, amount), estimate in systems.items()]
        return decoder.errors(models, trial.test)

    by_trial = [one(trials[0]), *parallel_map(one, trials[1:])]  # the first one compiles
    return dict(zip(systems, map(sum, zip(*by_trial, strict=True)), strict=True))


def regression(model: ja.Model, mask: np.ndarray, classes: int, **options: Any) -> Estimator:
    def estimate(statistics: ja.Statistics) -> ja.Mixtures:
        tree = model.class_tree(classes) if classes > 1 else None
        transform = ja.mllr(model.mixtures, statistics, mask, tree, **options)
        return ja.apply_transform(model.mixtures, transform)

    return estimate


def at_all_amounts(systems: dict[str, Estimator]) -> dict[Key, Estimator]:
    return {(name, amount): x for name, x in systems.items() for amount in AMOUNTS}


def fixed_sizes(model: ja.Model, trials: Sequence[Trial]) -> dict[Key, Estimator]:
    """One class of each structure, and more where the size is near the amount of speech."""
    systems = {}
    for structure, classes, amount in itertools.product(STRUCTURES, CLASSES, AMOUNTS):
        mask = ja.structure_mask(structure, model.blocks)
        frames = np.mean([sum(x.statistics.frames for x in own.adapt[:amount]) for own in trials])
        in_report = classes == 1 and structure in ("diagonal", "full")
        if in_report or frames / 12 < classes * mask.sum() < 12 * frames:
            name = f"{structure} x {classes}"
            systems[name, amount] = regression(model, mask, classes, min_frames=0.0)
    return systems


def shapes(model: ja.Model) -> dict[Key, Estimator]:
    """The report's variations on one transform, from five utterances."""
    blocks = model.blocks
    masks = {f"{x} x 1": ja.structure_mask(x, blocks) for x in STRUCTURES[1:]}
    for name in "diagonal", "block", "full":
        masks[f"{name}, no offset"] = ja.structure_mask(name, blocks, offset=False)
    for band in 2, 4, 8:
        masks[f"band of {band}"] = ja.structure_mask("banded", blocks, band=band)
    masks["block, power apart"] = ja.structure_mask("block", (1, 16, 1, 16))
    return {(name, 5): regression(model, x, 1, min_frames=0.0) for name, x in masks.items()}


def as_command(model: ja.Model, **options: Any) -> Estimator:
    """What `adapt --method mllr` estimates, with these options."""
    shape = MllrOptions(**options)
    mixtures = model.mixtures
    return lambda sums: ja.apply_transform(mixtures, shaped_mllr(model, shape, mixtures, sums))


def ladders(model: ja.Model) -> dict[str, Estimator]:
    by_total = functools.partial(as_command, model, classes=32, control="total")
    return {
        "ladder": as_command(model, structure="ladder"),
        "ladder, by the total": by_total(structure="ladder"),
        "banded ladder, by the total": by_total(structure="banded-ladder"),
    }


def rivals(model: ja.Model) -> dict[str, Estimator]:
    """The report's baselines, of the means alone as MLLR is; and three that came after it."""
    mixtures = model.mixtures
    full = as_command(model)
    return {
        "ML, of means": functools.partial(ja.map_estimate, mixtures, tau=0.0),
        "MAP, tau 5": functools.partial(ja.map_estimate, mixtures, tau=5.0),
        "MAP, tau 20": functools.partial(ja.map_estimate, mixtures, tau=20.0),
        "VFS, 10 neighbours": functools.partial(ja.vfs_estimate, mixtures, nearest=10),
        "VFS, 50 neighbours": functools.partial(ja.vfs_estimate, mixtures, nearest=50),
        "MLLR + MAP": lambda sums: ja.map_estimate(full(sums), sums),
        "SMAPLR": as_command(model, classes=32, prior=100.0),
        "auto_mllr": functools.partial(sized_mllr, model, mixtures, trust=1.0),
    }


def thresholds(model: ja.Model) -> dict[str, Estimator]:
    """Ladders whose structures need some multiple of their parameters, in frames."""
    masks = ja.structure_ladder("ladder", model.blocks)
    return {
        f"factor {x}": regression(model, masks, 32, min_frames=x * masks.sum((1, 2)))
        for x in (0.25, 0.5, 1.0, 1.5, 2.0, 4.0)
    }


def tuned_ladder(model: ja.Model, decoder: Decoder, trials: Sequence[Trial]) -> Estimator:
    """The one with the fewest errors over all the amounts of speech."""
    candidates = thresholds(model)
    errors = measure(decoder, trials, at_all_amounts(candidates))
    print_rates(errors)
    name = min(candidates, key=lambda name: sum(errors[name, n].rate for n in AMOUNTS))
    print(f"  the tuned ladder has {name}")
    return candidates[name]


def print_rates(errors: Errors) -> None:
    for name in dict.fromkeys(name for name, _ in errors):
        cells = (
            f"{errors[name, n].rate:5.1f}" if (name, n) in errors else "    -" for n in AMOUNTS
        )
        print(f"  {name:28}", *cells, flush=True)


def best(errors: Errors, amount: int, start: str = "") -> Key:
    """In hindsight, among the systems whose names start so."""
    keys = (key for key in errors if key[1] == amount and key[0].startswith(start))
    return min(keys, key=lambda key: errors[key].rate)


def compare(fixed: Errors, varied: Errors, others: Errors) -> None:
    for amount in AMOUNTS:
        ladder = others["ladder", amount]
        size = best(fixed, amount)
        for key in size, *(best(others, amount, name) for name in COMPARED):
            print(f"  ladder less {key[0]}, on {amount}: {paired(ladder, (fixed | others)[key])}")
        for name in "tuned ladder", "auto_mllr":
            difference = paired(others[name, amount], fixed[size])
            print(f"  {name} less {size[0]}, on {amount}: {difference}")
    for name, plain in VARIATIONS:
        print(f"  {name} less {plain}: {paired(varied[name, 5], varied[plain, 5])}")


def plot(axes: Any, unadapted: float, fixed: Errors, others: Errors) -> None:
    sizes = [fixed[key].rate for key in fixed]
    axes.plot([amount for _, amount in fixed], sizes, "_", color="0.6", label="fixed sizes")
    for name in "diagonal x 1", "full x 1":
        axes.plot(AMOUNTS, [fixed[name, n].rate for n in AMOUNTS], "--", label=name)
    for name in "MAP", "VFS", "auto_mllr", "tuned ladder":
        axes.plot(AMOUNTS, [others[best(others, n, name)].rate for n in AMOUNTS], ".-", label=name)
    axes.plot(AMOUNTS, [others["ladder", n].rate for n in AMOUNTS], "ko-", label="ladder")
    axes.axhline(unadapted, color="grey", linestyle=":", label="unadapted")
    axes.set(xscale="log", xlabel="utterances adapted on", ylabel="phone errors, %")
    axes.set_xticks(AMOUNTS, map(str, AMOUNTS))
    axes.minorticks_off()


def main() -> None:
    model, said = train()
    decoder = Decoder(model, said)
    english = model.with_lexicon(ja.load_model("en-us").lexicon)
    held_back = {
        "ocean": trials(model, speakers("ocean/bank")[::4], 2),
        "libri": trials(english, speakers("libri/adapt")[::2], 3),
    }
    tuned = {}
    for name, own in held_back.items():
        print(f"{name}, training speakers")
        tuned[name] = tuned_ladder(model, decoder, list(own))

    tests = {
        "ocean": trials(model, speakers("ocean/adapt", "ocean/test"), 2),
        "libri": trials(english, speakers("libri/adapt", "libri/test")[1::2], 2),
    }
    figure = Figure((11, 4.5), layout="constrained")
    for axes, (name, both_ways) in zip(figure.subplots(1, 2), tests.items(), strict=True):
        own = list(both_ways)[1::2]  # from `adapt` to `test`
        unadapted = sum(decoder.errors([model.mixtures], trial.test)[0] for trial in own).rate
        print(f"{name}, test speakers; unadapted {unadapted:.1f}")
        groups = (
            fixed_sizes(model, own),
            shapes(model),
            at_all_amounts(ladders(model) | {"tuned ladder": tuned[name]} | rivals(model)),
        )
        fixed, varied, others = (measure(decoder, own, systems) for systems in groups)
        print_rates(fixed | varied | others)
        compare(fixed, varied, others)
        plot(axes, unadapted, fixed, others)
        axes.set_title(name)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    save_plot(figure, "mllr")


if __name__ == "__main__":
    print(machine())
    main()
