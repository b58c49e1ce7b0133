"""What may be said, as a graph for the searches."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Float

from ._checks import check_shape
from .errors import InputError, counted, first_few, notify
from .hmm.graph import Graph
from .hmm.search import BestPath
from .hmm.survey import Sketch
from .io.arpa import read_arpa
from .io.kaldi.archives import write_alignments
from .language.grammar import Language, bigram_network, phone_bigram, phone_loop, sketch_network
from .language.lexicon import Lexicon
from .language.network import PAUSE, Network, expand
from .language.ngram import Bigram, word_loop
from .language.segments import Timed, timings
from .language.tokens import PAUSES
from .language.transcript import MISSING
from .language.words import WordArc, word_network
from .model import Model

MAX_WORDS = 10_000
_FEWEST = 8  # words on a shortlist
_PER_SECOND = 3  # more words, for each second of the utterance


@dataclasses.dataclass(frozen=True, eq=False)
class Grammar:
    """A graph, with the labels that turn a path through it back into words. It lives on the host.

    Recognition is `viterbi` on its `graph`, and a denominator is `forward` on it. For a speaker's
    whole speech, give the graph to `Speech.with_graph` or `mmi`.

    Example:
        ```python
        grammar = Grammar.from_ngram(model, "words.arpa")
        words, phones = grammar.timings(viterbi(grammar.graph, score(model.mixtures, features)))
        ```
    """

    model: Model
    # A large language's network is built only if it is asked for.
    source: Network | Language = dataclasses.field(repr=False)

    @functools.cached_property
    def network(self) -> Network:
        if isinstance(self.source, Network):
            return self.source
        return bigram_network(self.source, self.model.topology)

    @property
    def language(self) -> Language:
        if isinstance(self.source, Network):
            raise InputError("only a grammar from from_ngram has a sketch and shortlists")
        return self.source

    @functools.cached_property
    def graph(self) -> Graph:
        """The graph, with every pronunciation, optional pauses and cross-word triphones."""
        return expand([self.network], self.model.topology)

    @functools.cached_property
    def sketch(self) -> Sketch:
        """The graph for `survey`. With no cross-word contexts, it has a twentieth of the states."""
        topology = self.model.topology
        network = sketch_network(self.language, topology)
        words = np.maximum.accumulate(network.starts)  # a word's phones follow its first
        words = np.where(network.starts == PAUSE, len(network.words), words)
        phones = topology.unit_phones[network.units].astype(np.int32)
        sizes = len(topology.phones), len(network.words)
        return Sketch(expand([network], topology), phones, words, sizes)  # type: ignore[arg-type]

    def shortlist(self, posteriors: Float[ArrayLike, " words"], frames: int) -> Self:
        """The grammar of an utterance's likeliest words: eight, and three for each second.

        `posteriors` is the utterance's row of `Survey.words`.
        """
        every = list(self.language.pronunciations.items())
        check_shape("posteriors", posteriors, len(every))
        count = _FEWEST + _PER_SECOND * int(frames) // round(1 / self.model.frontend.period)
        kept = np.sort(np.argsort(-np.asarray(posteriors), kind="stable")[:count])
        language = self.language._replace(pronunciations=dict(every[i] for i in kept))
        return type(self)(self.model, language)

    def timings(self, path: BestPath, frame_rate: float | None = None) -> Timed:
        """The words and phones of a path from `viterbi` or `best_paths`; none if there is none.

        `frame_rate` is the path's steps in a second, if its scores were subsampled.
        """
        if frame_rate is not None and not 0 < frame_rate < math.inf:
            raise ValueError(f"frame_rate must be above 0, not {frame_rate}")
        return timings(self.network, self.model.topology, self.model.frontend, path, frame_rate)

    @classmethod
    def from_text(cls, model: Model, text: str, *, allow_unknown: bool = False) -> Self:
        """Make the grammar of one transcript. The arguments and the graph are `Model.graph`'s."""
        return cls(model, model.network(text, allow_unknown))

    @classmethod
    def from_transcripts(cls, model: Model, texts: Iterable[str]) -> Self:
        """A bigram of the phones in context that some transcripts have: a denominator for `mmi`.

        It has every path of theirs, and any other that joins up their pairs of phones. Its words
        are the phones' names. An OOV word is treated as `batch_speakers` treats it.
        """
        texts = [] if isinstance(texts, str) else list(texts)
        if not texts:
            raise ValueError("texts must be a list of one or more transcripts")
        networks = (model.network(text, allow_unknown=True) for text in texts)
        return cls(model, phone_bigram(networks, model.topology))

    @classmethod
    def from_arcs(
        cls,
        model: Model,
        arcs: Iterable[tuple[int, int, str] | tuple[int, int, str, float]],
        final: Iterable[int] | None = None,
    ) -> Self:
        """A finite-state grammar, which may have loops.

        Args:
            model: Its lexicon must have the words.
            arcs: Each is `(from, to, word)`, and perhaps a log probability. Paths start at place 0.
            final: The places where they may end. By default the highest.
        """
        word_arcs = []
        for source, target, word, *weight in arcs:
            known = model.lexicon.find(word)
            if not known:
                raise InputError(MISSING + word)
            pronunciations = model.lexicon.phones(known, model.topology)
            given = model.lexicon.weighted(known, model.topology)
            word_arcs.append(
                WordArc(source, target, known, pronunciations, sum(weight), probabilities=given)
            )
        reached = {0, *(arc.target for arc in word_arcs)}
        finals = dict.fromkeys([max(reached)] if final is None else final, 0.0)
        if astray := sorted({*finals, *(arc.source for arc in word_arcs)} - reached):
            raise InputError(f"the grammar starts at place 0, and no arc leads to {astray}")
        return cls(model, word_network(word_arcs, finals, model.topology))

    @classmethod
    def from_ngram(
        cls,
        model: Model,
        lm: str | Path | None = None,
        *,
        phones: bool = False,
        language_weight: float | None = None,
        insertion_penalty: float | None = None,
    ) -> Self:
        """An ARPA model, used at order 2; or with no `lm`, a loop of the lexicon's words.

        This is the grammar that `decode` searches. `SearchOptions` describes the arguments.
        """
        topology = model.topology
        source = lm or "the lexicon"
        names = (name for i, name in enumerate(topology.phones) if i not in topology.fillers)
        lexicon = Lexicon({p: ((p,),) for p in names}) if phones else model.require_lexicon()
        fillers = model.filler_words().entries
        bigram = read_arpa(lm) if lm else word_loop(w for w in lexicon.entries if w not in fillers)
        words = [word for word in bigram.unigrams if word.lower() not in PAUSES]
        if len(words) > MAX_WORDS and sum(map(bool, map(lexicon.find, words))) > MAX_WORDS:
            wanted = "a language model of fewer words" if lm else "a language model"
            raise InputError(
                f"{source}: has {len(words)} words, and the recogniser takes {MAX_WORDS} at most; "
                f"give {wanted} in ARPA format with --lm, or a smaller --lexicon"
            )
        weights = _weights(model, bigram, phones, language_weight, insertion_penalty)
        spoken = _pronunciations(model, lexicon, words, source)
        return cls(model, Language(bigram, spoken, *weights))

    @classmethod
    def phone_loop(cls, model: Model) -> Self:
        """Any sequence of the model's phones, with no contexts. It is small and needs no words.

        It lacks a triphone model's other states, so it is no denominator for `mmi`.
        """
        return cls(model, phone_loop(model.topology))


def _weights(
    model: Model, bigram: Bigram, phones: bool, weight: float | None, penalty: float | None
) -> tuple[float, float]:
    """The language weight and the insertion penalty.

    A weight alone charges less for a word the more predictable the language is, and then slow
    speech breaks into short words. So the default penalty evens out the average cost.
    """
    usual, cost = (model.score_scale * x for x in ((6, 20) if phones else (18, 80)))
    weight = usual if weight is None else weight
    if not (0 <= weight < math.inf and math.isfinite(penalty or 0)):
        raise InputError(f"language weight {weight} or insertion penalty {penalty} is out of range")
    return weight, cost - weight * bigram.entropy() if penalty is None else penalty


def _pronunciations(
    model: Model, lexicon: Lexicon, words: list[str], source: str | Path
) -> Mapping[str, list[tuple[int, ...]]]:
    known = {}
    dropped = []
    for word in words:
        try:
            known[word] = lexicon.phones(lexicon.find(word) or word, model.topology)
        except (KeyError, InputError):
            dropped.append(word)
    if not known:
        raise InputError(f"{source}: none of its words is in the lexicon with the model's phones")
    if dropped:
        listed = first_few(dropped, 20)
        count = counted(len(dropped), "word")
        notify(f"{source}: dropped {count} that the lexicon cannot say: {listed}")
    return known


def write_kaldi_alignments(
    paths: Mapping[str, tuple[Grammar, BestPath]], out: str | Path, *, force: bool = False
) -> None:
    """Write best paths by utterance, as the archive of transition ids that `ali-to-phones` takes.

    Each comes with the grammar that it is a path through, whose model must be Kaldi's or MFA's.
    """
    models = {grammar.model.topology: grammar.model for grammar, _ in paths.values()}
    if len(models) != 1:
        raise InputError(f"{out}: expected paths of one model, not of {len(models)}")
    alignments = {name: (grammar.network, path) for name, (grammar, path) in paths.items()}
    write_alignments(next(iter(models.values())), alignments, out, force)
