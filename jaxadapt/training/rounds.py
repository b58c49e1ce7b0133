"""What one round of training does."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._jit import jitted
from ..adapt.fmllr import FeatureTransform, fmllr_toward, model_frame
from ..corpus import packing
from ..corpus.extraction import Features, transformed
from ..corpus.packing import Batch
from ..corpus.passes import as_speaker, on_all_cores
from ..corpus.transcripts import Transcribed, nothing_usable
from ..corpus.warps import Candidates
from ..errors import Skipped
from ..features.frontend import Frontend
from ..hmm.alignment import Alignment
from ..hmm.expectation import without_garbage
from ..hmm.mixtures import Mixtures
from ..io.cache import spill
from ..methods.linear import PRIOR_FRAMES
from ..model import Model
from ..options.train import TrainOptions
from ..runtime.cluster import Cluster
from . import estimates
from .schedule import Step
from .screening import wrong_transcripts
from .sums import Batches

Affines = Float[np.ndarray, "speakers dim dim+1"]  # each speaker's fMLLR `[offset, matrix]`

_without_garbage = jitted()(without_garbage)


class State(NamedTuple):
    """All that one round hands to the next."""

    model: Model
    affines: Affines
    history: list[float]  # each finished round's log-likelihood per frame
    doubted: Skipped  # the utterances that were found not to fit their transcripts


def _as_transform(affine: Any) -> FeatureTransform:
    return FeatureTransform(affine[:, 1:], affine[:, 0])


def _projected(frontend: Frontend, features: Iterable[Features]) -> Iterable[Features]:
    if frontend.projection is None:
        return features
    return transformed(FeatureTransform.linear(frontend.projection), features)


def _with_features(batches: Batches, features: Iterable[Features]) -> Batches:
    """The same batches and alignments, with other features for each utterance."""
    stream = iter(features)
    spilled = spill(batch.with_features(stream).speech.features for batch in batches)
    return [batch.changed(features=x) for batch, x in zip(batches, spilled, strict=True)]


def _paired(speech: Iterable[Transcribed], features: Iterable[Features]) -> Iterator[Transcribed]:
    return (item._replace(features=x) for item, x in zip(speech, features, strict=True))


class Trainer:
    """Holds the speech of this process's speakers, as features from before any projection.

    With `candidates`, the features that it is given have an axis of warps.
    """

    def __init__(
        self,
        cluster: Cluster,
        speech: Sequence[Transcribed],
        options: TrainOptions,
        candidates: Candidates | None,
    ) -> None:
        self.cluster = cluster
        self.speech = list(speech)
        self.options = options
        self.triphones = False
        self.candidates = candidates
        self.at_all_warps = [item.features for item in speech]
        if candidates:
            self._set_warps([len(candidates.alphas) // 2] * len(speech))
        names = [item.utterance.speaker for item in speech]
        self.speakers = np.unique(cluster.concatenate(np.unique(names)))
        self.owners = np.searchsorted(self.speakers, names)  # each utterance's speaker

    def start(self, blank: Model) -> State:
        dim = blank.mixtures.dim
        affines = np.tile(np.eye(dim, dim + 1, 1, np.float32), (len(self.speakers), 1, 1))
        batches = self._packed(blank)
        mixtures = estimates.flat_start(self.cluster, batches, blank.topology, self.options)
        return State(blank.with_mixtures(mixtures), affines, [], {})

    def _features(self, frontend: Frontend, affines: Affines | None = None) -> Iterable[Features]:
        """Each utterance's features as the model receives them."""
        features = _projected(frontend, (item.features for item in self.speech))
        if affines is None or self.options.normalize != "sat":
            return features
        runs = itertools.groupby(zip(self.owners, features, strict=True), lambda pair: pair[0])
        return itertools.chain.from_iterable(
            transformed(_as_transform(affines[owner]), (x for _, x in run)) for owner, run in runs
        )

    def _packed(self, model: Model, affines: Affines | None = None) -> Batches:
        speech = _paired(self.speech, self._features(model.frontend, affines))
        return spill(packing.batches(speech, model.topology))

    def _aligned(self, model: Model, affines: Affines, best: bool) -> Batches:
        def align(batch: Batch) -> Alignment:
            # Not every estimate goes through `accumulate_speech`, which leaves OOV words out.
            alignment = batch.aligned(model.mixtures, best=best).alignment
            return _without_garbage(batch.speech, alignment)

        batches = self._packed(model, affines)
        by_device = self.cluster.split(lambda own: spill(on_all_cores(align, own)), batches)
        pairs = zip(batches, itertools.chain(*by_device), strict=True)
        return [batch._replace(alignment=found) for batch, found in pairs]

    def _set_warps(self, warps: Sequence[Any]) -> None:
        """Take the features of one warp for each utterance, or for each of its frames."""
        pairs = zip(self.at_all_warps, warps, strict=True)
        self.speech = spill(_paired(self.speech, (x[np.arange(len(x)), warp] for x, warp in pairs)))

    def _best_warps(self, model: Model, candidates: Candidates) -> list[Any]:
        variable = self.options.normalize == "warp3d"

        def search(indices: Sequence[int]) -> list[Any]:
            """Each utterance's path of warps, or its score at every constant warp."""
            features = _projected(model.frontend, (self.at_all_warps[i] for i in indices))
            speech = _paired((self.speech[i] for i in indices), features)
            if not variable:
                return list(candidates.scores(model, speech))
            warping = candidates.paths(self.options)
            batches = packing.batches(speech, model.topology)
            found = on_all_cores(lambda x: x.aligned(model.mixtures, best=True, **warping), batches)
            return [x.copy() for batch in found for x in batch.split(batch.alignment.warps)]

        found = list(itertools.chain(*self.cluster.split(search, range(len(self.speech)))))
        if variable:
            return found
        owners = self.owners if self.options.per == "speaker" else np.arange(len(found))
        warps = []
        for scores in np.split(np.array(found), 1 + np.flatnonzero(np.diff(owners))):
            warps += [candidates.best(scores)[1]] * len(scores)
        return warps

    def _log_likelihood(self, state: State, batches: Batches) -> float:
        """The mean over frames, with the transforms' Jacobians, so that rounds can be compared."""
        frames = [len(item.features) for item in self.speech]
        projection = state.model.frontend.projection
        log_jacobians = np.linalg.slogdet(state.affines[..., 1:].astype(float))[1][self.owners]
        if projection is not None:
            log_jacobians += np.linalg.slogdet(projection @ projection.T)[1] / 2
        total = log_jacobians @ frames + sum(x.log_likelihoods.sum(dtype=float) for x in batches)
        return float(np.divide(*self.cluster.add([total, sum(frames)])))

    def _restart(self, model: Model, batches: Batches) -> tuple[Model, Batches]:
        """Tie states and find LDA's directions, and then start again from a flat model."""
        cluster = self.cluster
        frontend = model.frontend
        topology = model.topology
        if self.options.context == "triphone":
            topology, batches = estimates.tie_triphones(cluster, batches, model, self.options)
        if self.options.transform == "lda":
            spliced = _with_features(batches, (item.features for item in self.speech))
            states = int(topology.states.max()) + 1
            directions = estimates.discriminants(cluster, spliced, states, model.mixtures.dim)
            frontend = dataclasses.replace(frontend, projection=directions)
        batches = _with_features(batches, self._features(frontend))
        mixtures = estimates.flat_start(cluster, batches, topology, self.options)
        return Model(frontend, mixtures, topology, model.lexicon), batches

    def _fit_affines(self, mixtures: Mixtures, affines: Affines, batches: Batches) -> Affines:
        """One more step of each speaker's fMLLR, on top of the transform that they have."""
        frame = model_frame(mixtures)

        def fit(speaker: int) -> Float[np.ndarray, "dim dim+1"]:
            name = self.speakers[speaker]
            spoken = [(x, [u.speaker == name for u in x.utterances]) for x in batches]
            speech = as_speaker(mixtures, (x.only(chosen) for x, chosen in spoken if any(chosen)))
            change = fmllr_toward(frame, speech.feature_statistics(mixtures), PRIOR_FRAMES)
            better = change @ _as_transform(affines[speaker])
            return np.column_stack([better.offset, better.matrix])

        speakers = np.unique(self.owners)
        improved = np.zeros_like(affines)
        improved[speakers] = list(self.cluster.map(fit, speakers.tolist()))
        return self.cluster.add(improved)

    def _wrong_transcripts(self, model: Model, batches: Batches) -> Skipped:
        doubted = wrong_transcripts(self.cluster, batches, model)
        any_left = any(item.utterance.id not in doubted for item in self.speech)
        if not all(self.cluster.gather(any_left)):
            raise nothing_usable("the speech to train on", doubted)
        return doubted

    def _leave_out(self, doubted: Skipped) -> None:
        kept = [i for i, item in enumerate(self.speech) if item.utterance.id not in doubted]
        self.speech = [self.speech[i] for i in kept]
        self.at_all_warps = [self.at_all_warps[i] for i in kept]
        self.owners = self.owners[kept]

    def step(self, state: State, step: Step) -> State:
        """One round: align the corpus, and make the estimates that `step` asks for."""
        cluster = self.cluster
        model, affines, history, doubted = state
        self._leave_out(doubted)
        if len(model.topology.contexts) and not self.triphones:
            self.speech = [
                item._replace(network=model.network(item.utterance.text or "", True))
                for item in self.speech
            ]
            self.triphones = True
        if step.warp and self.candidates:
            self._set_warps(self._best_warps(model, self.candidates))
        # Flat models tie on every path, so the best one would be arbitrary.
        best = step.stage == "tying" or (self.options.viterbi and bool(history))
        batches = self._aligned(model, affines, best)
        if step.restart and (doubted := self._wrong_transcripts(model, batches)):
            self._leave_out(doubted)
            batches = self._aligned(model, affines, best)
        history = [*history, self._log_likelihood(state, batches)]

        topology = estimates.fit_transitions(cluster, batches, model.topology)
        model = dataclasses.replace(model, topology=topology)
        if step.restart:
            model, batches = self._restart(model, batches)
        sizes = [step.split_to] if step.split_to else []
        model = estimates.fit_mixtures(cluster, batches, model, sizes)
        for _ in range(2 if step.mllt else 0):
            model = estimates.decorrelate(cluster, batches, model)
            batches = _with_features(batches, self._features(model.frontend))
            model = estimates.fit_mixtures(cluster, batches, model)
        if step.sat:
            affines = self._fit_affines(model.mixtures, affines, batches)
            batches = _with_features(batches, self._features(model.frontend, affines))
            model = estimates.fit_mixtures(cluster, batches, model)
        if step.last and self.options.normalize == "sat":  # A first pass has no transforms yet.
            batches = _with_features(batches, self._features(model.frontend))
            plain = estimates.fit_mixtures(cluster, batches, model)
            model = dataclasses.replace(plain, normalized=model.mixtures)
        if step.last and self.triphones:
            model = estimates.fit_plain_states(cluster, batches, model, self.options)
        return State(model, affines, history, doubted)
