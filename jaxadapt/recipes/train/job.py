"""Train a model from a flat start."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from jax.sharding import Mesh

from ...corpus.extraction import corpus_features
from ...corpus.inputs import CorpusLike, as_corpus, check_cache, describe, input_paths
from ...corpus.transcripts import merge_skipped, nothing_usable, with_networks
from ...corpus.unknown import report_unknown
from ...corpus.warps import Candidates
from ...errors import InputError, Skipped
from ...io import store
from ...io.cache import spill
from ...io.corpus import Utterance, by_speaker
from ...io.lexicon import as_lexicon
from ...io.output import check_output, check_writable, staged
from ...io.text import guarding_input
from ...language.lexicon import Lexicon
from ...language.tokens import PAUSES
from ...model import Model
from ...options.checks import build
from ...options.train import TrainOptions
from ...runtime.cluster import Cluster
from ...runtime.progress import Progress, silent, tracked
from ...training.bootstrap import short_utterances
from ...training.estimates import blank_model
from ...training.rounds import Trainer
from ...training.schedule import initial_frontend, schedule
from ...training.stored import stored_frontends
from .checkpoint import Checkpoint


class Round(NamedTuple):
    """One alignment of the corpus, and the estimates made from it.

    Attributes:
        stage: `monophones`, `tying` or `triphones`.
        split_to: How many Gaussians the mixtures were split up to, or 0 if their size was kept.
        log_likelihood: Per frame, under the model that the round started from.
    """

    stage: str
    split_to: int
    log_likelihood: float


@dataclasses.dataclass(frozen=True)
class Trained:
    """What `train_model` made.

    Attributes:
        model: The trained model.
        rounds: Each round's stage, growth and log-likelihood.
        skipped: Why each unused utterance was not used.
    """

    model: Model
    rounds: list[Round]
    skipped: Skipped


@guarding_input()
def train_model(
    data: CorpusLike,
    out: str | Path | None = None,
    *,
    lexicon: str | Path | Lexicon,
    add_words: str | Path | Lexicon | None = None,
    cache: str | Path | None = None,
    mesh: Mesh | None = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Trained:
    """Train monophones from a flat start, and from them tied triphones.

    Args:
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: If given, the folder for the model. A killed run resumes from `<out>.checkpoint`.
        lexicon: The pronunciations. Its phones become the model's.
        add_words: Pronunciations on top of those.
        cache: A folder in which features are kept for later runs.
        mesh: The devices that share the speakers. By default all those of all processes.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
        **options: The fields of `TrainOptions`.

    Example:
        ```python
        trained = train_model("recordings", lexicon=model.lexicon, context="monophone", gaussians=1)
        print(trained.rounds[-1].log_likelihood, trained.skipped)
        ```
    """
    settings = build(TrainOptions, options)
    utterances = as_corpus(data)
    cluster = Cluster(mesh)
    inputs = input_paths(None, utterances, data, lexicon, add_words)
    check_cache(cache, out, force)
    if out:
        (check_writable if cluster.leads else check_output)(Path(out), force, inputs)
        cluster.wait()
    words = as_lexicon(lexicon)
    if add_words:
        words = words.extended(as_lexicon(add_words))
    spoken = {word: ways for word, ways in words.entries.items() if word not in PAUSES}
    words = Lexicon(spoken, words.probabilities)
    if rate := settings.frame_rate:
        raw, frontend = stored_frontends(utterances, rate, settings, describe(data))
    else:
        frontend = initial_frontend(settings)
        raw = dataclasses.replace(frontend, projection=None)
    try:
        model = blank_model(frontend, words, settings)
    except ValueError as error:
        raise InputError(f"{lexicon}: {error}") from error

    def train_small(corpus: list[Utterance]) -> Model:
        small: dict[str, Any] = {"frame_rate": rate} if rate else {"projection": "none"}
        small |= {"context": "monophone", "gaussians": 4}
        return train_model(corpus, lexicon=words, mesh=mesh, **small).model

    skipped: Skipped = {}
    pieces = short_utterances(utterances, model, train_small, skipped)
    candidates = Candidates(raw, settings) if settings.warped else None
    share = [u for group in cluster.share(by_speaker(pieces).values()) for u in group]
    items = corpus_features(raw, share, skipped, cache, candidates.alphas if candidates else None)
    speech = spill(tracked(with_networks(model, items, skipped), progress, "Reading", len(share)))
    counts = cluster.gather(len(speech))
    skipped = merge_skipped(cluster, skipped)
    if not any(counts):
        raise nothing_usable(describe(data), skipped)
    if not all(counts):
        raise InputError(f"{describe(data)}: too few usable speakers for {len(counts)} processes")

    checkpoint = Checkpoint(cluster, Path(out), model, speech, settings) if out else None
    trainer = Trainer(cluster, speech, settings, candidates)
    plan = schedule(settings)
    state = (checkpoint and checkpoint.load()) or trainer.start(model)
    remaining = plan[len(state.history) :]
    for step in tracked(remaining, progress, "Training", len(remaining)):
        state = trainer.step(state, step)
        if checkpoint:
            checkpoint.save(state)
    model = state.model
    if raw.projection is not None and model.frontend.projection is not None:
        frontend = dataclasses.replace(raw, projection=model.frontend.projection @ raw.projection)
        model = dataclasses.replace(model, frontend=frontend)
    if out and checkpoint and cluster.leads:
        with staged(Path(out), force, inputs) as folder:
            store.write_native(model, folder)
            report_unknown(model, utterances, Path(out), folder)
        checkpoint.remove()
    elif cluster.leads:
        report_unknown(model, utterances)
    cluster.wait()
    done = [Round(s.stage, s.split_to, total) for s, total in zip(plan, state.history, strict=True)]
    return Trained(model, done, dict(sorted((skipped | state.doubted).items())))
