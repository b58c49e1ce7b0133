"""What one round of training does."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..adapt.fmllr import FeatureTransform, fmllr_toward, model_frame
from ..corpus.extraction import Features, transformed
from ..corpus.packing import batches
from ..corpus.passes import as_speaker, on_all_cores
from ..corpus.screening import tested, verdicts
from ..corpus.transcripts import Transcribed, merge_skipped, nothing_usable
from ..corpus.warps import Candidates
from ..errors import Skipped
from ..features.frontend import Frontend
from ..io.cache import spill
from ..methods.linear import PRIOR_FRAMES
from ..model import Model
from ..options.train import TrainOptions
from ..runtime.cluster import Cluster
from . import estimates
from .schedule import Step
from .shard import Shard


class State(NamedTuple):
    """All that one round hands to the next."""

    model: Model
    affines: Float[np.ndarray, "speakers dim dim+1"]  # each speaker's fMLLR `[offset, matrix]`
    history: list[float]
    doubted: Skipped  # the utterances that were found not to fit their transcripts


def _unpacked(affine: Any) -> FeatureTransform:
    return FeatureTransform(affine[:, 1:], affine[:, 0])


class Trainer:
    """Holds this process's speakers' speech, as features from before any projection.

    With `candidates`, the features have an axis of warps.
    """

    def __init__(
        self,
        cluster: Cluster,
        speech: Sequence[Transcribed],
        options: TrainOptions,
        candidates: Candidates | None,
    ) -> None:
        self.cluster = cluster
        self.raw = list(speech)
        self.options = options
        self.triphones = False
        self.candidates = candidates
        self.warped = [item.features for item in speech]
        if candidates:
            self._pick([len(candidates.alphas) // 2] * len(speech))
        names = [item.utterance.speaker for item in speech]
        self.speakers = np.unique(cluster.concatenate(np.unique(names)))
        self.owners = np.searchsorted(self.speakers, names)

    def start(self, blank: Model) -> State:
        dim = blank.mixtures.dim
        affines = np.tile(np.eye(dim, dim + 1, 1, np.float32), (len(self.speakers), 1, 1))
        shard = self._shard(blank)
        mixtures = estimates.flat_start(blank.topology, shard, self.options)
        return State(blank.with_mixtures(mixtures), affines, [], {})

    def _view(self, frontend: Frontend, affines: np.ndarray | None = None) -> Iterator[Features]:
        """The features as the model receives them."""
        features: Iterator[Features] = (item.features for item in self.raw)
        if frontend.projection is not None:
            features = transformed(FeatureTransform.linear(frontend.projection), features)
        if affines is None or self.options.normalize != "sat":
            return features
        runs = itertools.groupby(zip(self.owners, features, strict=True), lambda pair: pair[0])
        each = (transformed(_unpacked(affines[owner]), (x for _, x in run)) for owner, run in runs)
        return itertools.chain.from_iterable(each)

    def _with(self, features: Iterable[Features]) -> Iterator[Transcribed]:
        return (item._replace(features=x) for item, x in zip(self.raw, features, strict=True))

    def _shard(self, model: Model, affines: np.ndarray | None = None) -> Shard:
        speech = self._with(self._view(model.frontend, affines))
        return Shard(self.cluster, spill(batches(speech, model.topology)))

    def _pick(self, warps: Sequence[Any]) -> None:
        """Take the features of one warp for each utterance, or for each of its frames."""
        picked = (x[np.arange(len(x)), warp] for x, warp in zip(self.warped, warps, strict=True))
        self.raw = spill(self._with(picked))

    def _best_warps(self, model: Model, candidates: Candidates) -> list[Any]:
        projection = model.frontend.projection
        variable = self.options.normalize == "warp3d"

        def project(which: Sequence[int]) -> Iterator[Transcribed]:
            features: Iterator[Features] = (self.warped[index] for index in which)
            if projection is not None:
                features = transformed(FeatureTransform.linear(projection), features)
            return (self.raw[i]._replace(features=x) for i, x in zip(which, features, strict=True))

        def search(indices: Sequence[int]) -> list[Any]:
            """Each utterance's path of warps, or its score at every constant warp."""
            if not variable:
                return list(candidates.scores(model, project(indices)))
            warping = candidates.paths(self.options)
            packed = batches(project(indices), model.topology)
            found = on_all_cores(lambda x: x.aligned(model.mixtures, best=True, **warping), packed)
            return [x.copy() for batch in found for x in batch.split(batch.alignment.warps)]

        parts = self.cluster.split(search, range(len(self.raw)))
        found = list(itertools.chain(*parts))
        if variable:
            return found
        owners = self.owners if self.options.per == "speaker" else np.arange(len(found))
        scores = np.array(found)
        edges = 1 + np.flatnonzero(np.diff(owners))
        return [
            x for group in np.split(scores, edges) for x in [candidates.best(group)[1]] * len(group)
        ]

    def _log_likelihood(self, state: State, shard: Shard) -> float:
        """Per frame, with the transforms' Jacobians, so that rounds can be compared."""
        frames = [len(s.features) for s in self.raw]
        projection = state.model.frontend.projection
        volumes = np.linalg.slogdet(state.affines[..., 1:].astype(float))[1][self.owners]
        if projection is not None:
            volumes += np.linalg.slogdet(projection @ projection.T)[1] / 2
        total = volumes @ frames + sum(x.log_likelihoods.sum(dtype=float) for x in shard.batches)
        return float(np.divide(*self.cluster.add([total, sum(frames)])))

    def _restart(self, model: Model, shard: Shard) -> tuple[Model, Shard]:
        frontend = model.frontend
        topology = model.topology
        if self.options.context == "triphone":
            topology, shard = estimates.tie_triphones(model, shard, self.options)
        if self.options.transform == "lda":
            states = int(topology.states.max()) + 1
            dim = model.mixtures.dim
            directions = estimates.discriminants(
                shard.with_features(x.features for x in self.raw), states, dim
            )
            frontend = dataclasses.replace(frontend, projection=directions)
        shard = shard.with_features(self._view(frontend))
        mixtures = estimates.flat_start(topology, shard, self.options)
        return Model(frontend, mixtures, topology, model.lexicon), shard

    def _normalize(self, model: Model, affines: np.ndarray, shard: Shard) -> np.ndarray:
        mixtures, frame = model.mixtures, model_frame(model.mixtures)

        def one(speaker: int) -> np.ndarray:
            name = self.speakers[speaker]
            spoken = [(x, [u.speaker == name for u in x.utterances]) for x in shard.batches]
            speech = as_speaker(mixtures, (x.only(chosen) for x, chosen in spoken if any(chosen)))
            change = fmllr_toward(frame, speech.feature_statistics(mixtures), PRIOR_FRAMES)
            better = change @ _unpacked(affines[speaker])
            return np.column_stack([better.offset, better.matrix])

        speakers = np.unique(self.owners)
        improved = np.zeros_like(affines)
        improved[speakers] = list(self.cluster.map(one, speakers.tolist()))
        return self.cluster.add(improved)

    def _doubts(self, model: Model, shard: Shard) -> Skipped:
        """By the monophones, which are too small to have learned the wrong transcripts."""
        found = self.cluster.map(
            lambda batch: tested(model, [model.mixtures], [batch]), shard.batches
        )
        doubted = merge_skipped(self.cluster, verdicts(found))
        if not all(self.cluster.gather(any(s.utterance.id not in doubted for s in self.raw))):
            raise nothing_usable("the speech to train on", doubted)
        return doubted

    def _leave_out(self, doubted: Skipped) -> None:
        kept = [i for i, item in enumerate(self.raw) if item.utterance.id not in doubted]
        self.raw = [self.raw[i] for i in kept]
        self.warped = [self.warped[i] for i in kept]
        self.owners = self.owners[kept]

    def step(self, state: State, step: Step) -> State:
        model, affines, history, doubted = state
        self._leave_out(doubted)
        if len(model.topology.contexts) and not self.triphones:
            networks = (model.network(s.utterance.text or "", True) for s in self.raw)
            self.raw = [s._replace(network=n) for s, n in zip(self.raw, networks, strict=True)]
            self.triphones = True
        if step.warp and self.candidates:
            self._pick(self._best_warps(model, self.candidates))
        # Flat models tie on every path, so the best one would be arbitrary.
        best = step.stage == "tying" or (self.options.viterbi and bool(history))
        shard = self._shard(model, affines).aligned(model.mixtures, best)
        if step.restart and (doubted := self._doubts(model, shard)):
            self._leave_out(doubted)
            shard = self._shard(model, affines).aligned(model.mixtures, best)  # in new batches
        history = [*history, self._log_likelihood(state, shard)]

        model = dataclasses.replace(
            model, topology=estimates.fit_transitions(model.topology, shard)
        )
        if step.restart:
            model, shard = self._restart(model, shard)
        splits = [step.split_to] if step.split_to else []
        model = model.with_mixtures(estimates.fit_mixtures(model.mixtures, shard, splits))
        for _ in range(2 * step.mllt):
            model = estimates.decorrelate(model, shard)
            shard = shard.with_features(self._view(model.frontend))
            model = model.with_mixtures(estimates.fit_mixtures(model.mixtures, shard))
        if step.sat:
            affines = self._normalize(model, affines, shard)
            shard = shard.with_features(self._view(model.frontend, affines))
            model = model.with_mixtures(estimates.fit_mixtures(model.mixtures, shard))
        return State(self._finish(model, shard) if step.last else model, affines, history, doubted)

    def _finish(self, model: Model, shard: Shard) -> Model:
        if self.options.normalize == "sat":
            shard = shard.with_features(self._view(model.frontend))
            plain = estimates.fit_mixtures(model.mixtures, shard)
            model = dataclasses.replace(model, mixtures=plain, normalized=model.mixtures)
        return estimates.fit_plain_states(model, shard, self.options) if self.triphones else model
