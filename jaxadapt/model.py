"""A recogniser's acoustic model with everything needed to use it."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ._jit import is_eager
from .adapt.tree import ClassTree, class_tree
from .errors import InputError
from .features.dynamics import feature_columns, feature_dim
from .features.envelope import Envelope, envelope_of
from .features.frontend import Frontend
from .hmm.graph import Graph
from .hmm.misfit import FreeLoop
from .hmm.mixtures import Mixtures, merged_gaussians
from .hmm.speech import Speech, states_used
from .language.grammar import phone_loop
from .language.lexicon import Lexicon
from .language.network import Network, expand
from .language.tokens import PAUSES, read_text
from .language.topology import Topology
from .language.transcript import require_known, transcript_network

_STAND_INS = 5  # with more, a graph would need another layer of junctions
_ALLOWANCE = 0.09  # see `FreeLoop`; with it, as few right transcripts fail as under `en-us`
_DIVERGENCE = 20.0  # between two phones, in nats: the usual median in a model of cepstra
_IDENTIFYING = (
    *("analysis", "alpha", "sample_rate", "frame_rate", "window_seconds", "pre_emphasis"),
    *("filters", "lowest_hz", "highest_hz", "remove_noise", "cosine_transform", "lifter"),
    *("normalize_mean", "normalize_variance", "layout"),
)


def cross_entropies(mixtures: Mixtures, states: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n n"]:
    """How badly each state's frames fit each other state, with one Gaussian for each, in NumPy."""
    means, variances = merged_gaussians(mixtures, states)
    squares = (means[:, None] - means) ** 2 + variances[:, None]
    return np.sum(squares / variances + np.log(variances), 2)


class Origin(NamedTuple):
    """Another toolkit's files, and the model that they held."""

    toolkit: str
    files: Mapping[str, bytes]
    model: "Model"

    def __repr__(self) -> str:
        return f"<Origin in {self.toolkit}: {' '.join(self.files)}>"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """What `load_model` returns. It lives on the host; `frontend` and `mixtures` are the pytrees.

    Attributes:
        frontend: How audio becomes features.
        mixtures: The states' output densities.
        topology: Which states model which phone.
        lexicon: The words' pronunciations.
        normalized: After speaker-adaptive training, the mixtures for features that have been
            through a speaker's fMLLR transform. `mixtures` is still for features as they come.
        origin: For a model of another toolkit, its files. Those that still describe the
            model are written back byte for byte.

    Example:
        ```python
        graph = model.graph(text)
        adapted = model.with_mixtures(map_estimate(model.mixtures, statistics))
        ```
    """

    frontend: Frontend
    mixtures: Mixtures
    topology: Topology
    lexicon: Lexicon
    normalized: Mixtures | None = None
    origin: Origin | None = None

    def __post_init__(self) -> None:
        if (dim := feature_dim(self.frontend)) != self.mixtures.dim:
            raise ValueError(
                f"the front end gives {dim} dimensions and the Gaussians have {self.mixtures.dim}"
            )
        if (needed := self.topology.states.max() + 1) > len(self.mixtures.codebooks):
            raise ValueError(
                f"the phones need {needed} states and there are {len(self.mixtures.codebooks)}"
            )

    def __repr__(self) -> str:
        books, components, dim = self.mixtures.means.shape
        frontend = self.frontend
        return (
            f"<Model: {frontend.analysis} at {frontend.sample_rate:g} Hz, {dim} dimensions, "
            f"{len(self.topology.phones)} phones, {len(self.mixtures.codebooks)} states, "
            f"{books} x {components} Gaussians, {len(self.lexicon.entries)} words>"
        )

    @property
    def blocks(self) -> list[int]:
        """The widths of the kinds of feature, for `structure_mask`. A projection mixes them all."""
        if self.frontend.projection is not None:
            return list(self.mixtures.streams)
        kinds = feature_columns(self.frontend) // self.frontend.statics
        return [len(list(run)) for _, run in itertools.groupby(kinds)]

    @functools.cached_property
    def state_phones(self) -> Int[np.ndarray, " states"]:
        """The phone that each state belongs to, as its number in `topology.phones`."""
        return self.topology.state_phones(len(self.mixtures.codebooks))

    @property
    def silence(self) -> Bool[np.ndarray, " codebooks"] | None:
        """For `class_tree`: the codebooks that only silence and noise use, if there are any."""
        topology = self.topology
        codebooks = np.asarray(self.mixtures.codebooks)
        spoken = ~np.isin(self.state_phones, list(topology.fillers))
        silence = ~np.isin(np.arange(len(self.mixtures.means)), codebooks[spoken])
        return silence if silence.any() else None

    def class_tree(self, classes: int, branches: int = 2) -> ClassTree:
        """`class_tree` with a class for silence. It is made once, and stays out of any trace."""
        if (classes, branches) not in self._trees:
            with jax.ensure_compile_time_eval():
                tree = class_tree(self.mixtures, classes, self.silence, branches=branches)
            self._trees[classes, branches] = tree
        return self._trees[classes, branches]

    @functools.cached_property
    def _trees(self) -> dict[tuple[int, int], ClassTree]:
        return {}

    def coverage(self, *speech: Speech) -> float:
        """The share of the phones in the lexicon's words that one speaker's transcripts have.

        Under `jit` or `vmap` it is an array.
        """
        phones, counts = self._phone_counts
        used: Any = np.zeros(len(phones), bool)
        eager = is_eager(speech)
        for part in speech:
            found = states_used(part, len(phones))
            used = used | (np.asarray(found) if eager else found)
        said = (used[None] & (np.arange(len(counts))[:, None] == phones)).any(1)
        share = 1 - (counts * (~said).astype(counts.dtype)).sum() / max(counts.sum(), 1)
        return float(share) if eager else share

    @functools.cached_property
    def _phone_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's phone, and how often each phone occurs in a sample of the lexicon."""
        topology = self.topology
        entries = self.lexicon.entries
        sample = itertools.islice(entries.values(), None, None, 1 + len(entries) // 2000)
        used = [topology.numbers[p] for ways in sample for p in ways[0] if p in topology.numbers]
        counts = np.bincount(np.array(used, int), minlength=len(topology.phones))
        return self.state_phones, counts.astype(np.float32)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Tells models apart, for what belongs to one. It is stored, so it must not change."""
        frontend = self.frontend
        settings = [getattr(frontend, name) for name in _IDENTIFYING]
        settings = [x if isinstance(x, str) else float(x) for x in settings]
        digest = hashlib.sha256(json.dumps([*settings, bool(frontend.subtraction)]).encode())
        for values in self.mixtures.means, self.mixtures.variances:
            digest.update(np.asarray(values, "<f4").tobytes())
        return digest.hexdigest()[:12]

    def with_mixtures(self, mixtures: Mixtures) -> "Model":
        return dataclasses.replace(self, mixtures=mixtures)

    def adapted(self, mixtures: Mixtures) -> "Model":
        """As `with_mixtures`, but without `normalized`, which knows nothing of this speaker."""
        same = mixtures is self.mixtures
        return self if same else dataclasses.replace(self, mixtures=mixtures, normalized=None)

    def with_words(self, words: Lexicon, source: object) -> "Model":
        """With more words and pronunciations, from `source`."""
        for word, ways in words.entries.items():
            if lacking := sorted({p for way in ways for p in way} - self.topology.numbers.keys()):
                raise InputError(
                    f"{source}: '{word}' has phones that the model lacks: {' '.join(lacking)}"
                )
        return dataclasses.replace(self, lexicon=self.lexicon.extended(words))

    def with_lexicon(self, lexicon: Lexicon) -> "Model":
        """The model with other words. Its words for silence and noise stay."""
        return dataclasses.replace(self, lexicon=lexicon | self.filler_words())

    def require_lexicon(self) -> Lexicon:
        if not any(word not in PAUSES and word[0] not in "[+" for word in self.lexicon.entries):
            raise InputError("the model has no lexicon of its own; give one with --lexicon")
        return self.lexicon

    def filler_words(self) -> Lexicon:
        names = {self.topology.phones[phone] for phone in self.topology.fillers}
        entries = self.lexicon.entries.items()
        return Lexicon({word: ways for word, ways in entries if names.issuperset(ways[0])})

    def _phone_costs(self) -> tuple[list[int], Float[np.ndarray, "spoken spoken"]]:
        """The phones of speech, and the cross-entropies of their middle states."""
        topology = self.topology
        spoken = [p for p in range(len(topology.phones)) if p not in topology.fillers]
        states = topology.states[spoken, topology.spoken_arcs.any(1).sum() // 2]
        return spoken, cross_entropies(jax.device_get(self.mixtures), states)

    @functools.cached_property
    def score_scale(self) -> float:
        """How much further apart its phones' scores lie than those of a model of cepstra do."""
        if self.frontend.takes_audio or len(self.topology.phones) - len(self.topology.fillers) < 2:
            return 1.0
        spoken, costs = self._phone_costs()
        divergences = (costs - costs.diagonal()[:, None]) / 2
        return float(np.median(divergences[~np.eye(len(spoken), dtype=bool)])) / _DIVERGENCE

    @property
    def frame_worth(self) -> float:
        """What a frame counts for in adaptation, if a frame of cepstra counts for 1.

        An encoder's frames say much the same as their neighbours, which is why they score sharply.
        """
        return 1 / (self.frontend.repeats * max(self.score_scale, 1) ** 2)

    @functools.cached_property
    def stand_ins(self) -> list[int]:
        """A few phones that between them come nearest to all, for words that are unknown."""
        spoken, costs = self._phone_costs()
        chosen: list[int] = []
        while len(chosen) < min(_STAND_INS, len(spoken)):
            least = costs[:, chosen].min(1, keepdims=True, initial=np.inf)
            totals = np.minimum(costs, least).sum(0)
            chosen.append(next(int(i) for i in totals.argsort(kind="stable") if i not in chosen))
        return [spoken[i] for i in chosen]

    @functools.cached_property
    def free_loop(self) -> FreeLoop:
        """What `misfit` compares transcripts with."""
        topology = self.topology
        count = len(topology.phones)
        length = topology.states.shape[1]
        places = np.zeros(len(self.mixtures.codebooks), np.int32)
        places[topology.states] = length * topology.unit_phones[:, None] + np.arange(length)
        spoken = ~np.isin(np.arange(count), list(topology.fillers))
        graph = expand([phone_loop(topology)], topology)
        borrowed = 0.0
        if topology.tree is not None:
            borrowed = 1 - len(np.unique(topology.states[:count])) / len(places)
        return FreeLoop(graph, places, spoken, _ALLOWANCE * borrowed)  # type: ignore[arg-type]

    @functools.cached_property
    def envelope(self) -> Envelope:
        return envelope_of(self.frontend)

    def network(self, text: str, allow_unknown: bool = False) -> Network:
        tokens = read_text(text, self.lexicon)
        if not allow_unknown:
            require_known(tokens, self.lexicon, self.topology)
        return transcript_network(tokens, self.lexicon, self.topology, self.stand_ins)

    def graph(self, text: str, *, allow_unknown: bool = False) -> Graph:
        """The graph of a transcript: any pronunciation, optional pauses, cross-word triphones.

        A word that the lexicon lacks is an error. With `allow_unknown`, as in the commands, a guess
        or a loop of phones takes its place, and `teaches` is false there.
        """
        return expand([self.network(text, allow_unknown)], self.topology)
