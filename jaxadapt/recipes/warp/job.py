"""Find the warp of each speaker or utterance of a corpus."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

from ...adapt.warp import WarpEstimate
from ...corpus.cutting import speakers_of
from ...corpus.extraction import read_utterances
from ...corpus.inputs import (
    CorpusLike,
    LexiconLike,
    ModelLike,
    as_corpus,
    as_model,
    describe,
    input_paths,
)
from ...corpus.stream import screened
from ...corpus.transcripts import NO_PATH, Transcribed, nothing_usable, with_networks
from ...corpus.unknown import report_unknown
from ...corpus.warps import Candidates, constant_warps
from ...errors import Skipped
from ...io.corpus import Utterance, by_speaker
from ...io.output import one_word, staged
from ...io.text import guarding_input
from ...language.grammar import phone_loop
from ...options.checks import build
from ...options.warp import WarpOptions
from ...runtime.progress import Progress, silent, tracked
from ...runtime.threads import parallel_map


@dataclasses.dataclass(frozen=True)
class Warped:
    """What `warp_corpus` found.

    Attributes:
        warps: By speaker or utterance, the best warp and the Viterbi score of all that were tried.
        skipped: Why each unused utterance was not used.
    """

    warps: dict[str, WarpEstimate]
    skipped: Skipped


@guarding_input()
def warp_corpus(
    model: ModelLike,
    data: CorpusLike,
    out: str | Path | None = None,
    *,
    lexicon: LexiconLike = None,
    add_words: LexiconLike = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Warped:
    """Find constant warps. Speech with no transcript is scored by a loop of the model's phones.

    Args:
        model: `en-us`, a model's folder or zip, or a loaded model.
        data: A corpus in any layout, or utterances from `read_corpus`.
        out: If given, a file for lines of `speaker alpha`.
        lexicon: Takes the place of the model's own.
        add_words: Pronunciations on top of the lexicon in use.
        force: Write to `out` though it exists. Other files in it stay.
        progress: Called with a task's name and total after each of its steps.
        **options: The fields of `WarpOptions`, such as `search`.
    """
    settings = build(WarpOptions, options)
    utterances = as_corpus(data)
    loaded = as_model(model, lexicon, add_words)
    candidates = Candidates(loaded.frontend, settings)
    loop = phone_loop(loaded.topology)
    inputs = input_paths(model, utterances, data, lexicon, add_words)
    skipped: Skipped = {}

    def one(utts: list[Utterance]) -> dict[str, WarpEstimate]:
        recordings = list(read_utterances(utts, loaded.frontend, skipped))
        speech = []
        for utterance, features in candidates.features(loaded.frontend, recordings):
            if settings.unsupervised or not utterance.text:
                speech.append(Transcribed(utterance, features, loop))
            else:
                loaded.require_lexicon()
                speech += with_networks(loaded, [(utterance, features)], skipped)
        middle = len(candidates.alphas) // 2
        told = (x._replace(features=x.features[:, middle]) for x in speech if x.network is not loop)
        screened(loaded, told, skipped, best=True)
        speech = [item for item in speech if item.utterance.id not in skipped]
        found = list(constant_warps(loaded, candidates, recordings, speech, settings))
        used = {item.utterance.id for group, _ in found for item in group}
        skipped.update({s.utterance.id: NO_PATH for s in speech if s.utterance.id not in used})
        name = "id" if settings.per == "utterance" else "speaker"
        return {getattr(group[0].utterance, name): estimate for group, estimate in found}

    with staged(Path(out), force, inputs, file=True) if out else contextlib.nullcontext() as path:
        speakers = (
            by_speaker(utterances) if settings.unsupervised else speakers_of(loaded, utterances)
        )
        done = tracked(parallel_map(one, speakers.values()), progress, "Warping", len(speakers))
        warps = {name: estimate for part in done for name, estimate in part.items()}
        if not warps:
            raise nothing_usable(describe(data), skipped)
        if path:
            lines = (f"{word} {warps[name].alpha:z.4f}\n" for name, word in one_word(warps).items())
            path.write_text("".join(lines), "utf-8")
    if not settings.unsupervised:
        report_unknown(loaded, utterances)
    return Warped(warps, dict(sorted(skipped.items())))
