"""Any method as one pure function, with what it needs read from disk beforehand."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from .._jit import jitted
from ..corpus.packing import Batch
from ..corpus.passes import as_speaker
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, fits_mixtures
from ..methods import make_method
from ..methods.linear import auto_tree
from ..methods.recognition import hypotheses
from ..methods.screening import screen as screen_transcripts
from ..methods.speaker import Adapted, Part, Speaker, force_align
from ..model import Model
from ..options.bank import SelectionOptions
from ..options.checks import field_names
from ..options.search import SearchOptions
from .bank.selection import Bank
from .recognize.recognizer import Recognizer


def _taken(options: dict[str, Any], kind: type, needs: str, given: object) -> dict[str, Any]:
    taken = {name: options.pop(name) for name in options.keys() & field_names(kind)}
    if taken and not given:
        raise TypeError(f"'{min(taken)}' has no effect without {needs}")
    return taken


def adapter(
    model: Model,
    method: str = "auto",
    *,
    bank: str | Path | None = None,
    unsupervised: bool = False,
    screen: bool = True,
    **options: Any,
) -> Callable[..., Adapted]:
    """A pure function from one speaker's speech to their model: what `jaxadapt adapt` runs.

    The function is `adapt(speech, mixtures=None)`, and returns an `Adapted`. It takes a speaker's
    `Speech` from `batch_speakers`, under `jit`, `vmap`, `grad` and sharding too. For hours of
    speech, call it from Python on a speaker's batches from `batch_corpus`. It starts from
    `mixtures` if they are given.

    Args:
        model: The model to adapt.
        method: `auto`, `none`, `mllr`, `map`, `mllr+map`, `vfs`, `ml` or `warp`, as for the
            command; or `fmllr`; or `auto-mllr`, which is `auto`'s transforms alone.
        bank: A bank's folder, which gives each speaker a model to start from.
        unsupervised: Recognise the speech, and adapt on the hypotheses. The search is exact, so its
            time follows the size of the vocabulary.
        screen: Leave out the utterances that do not match their transcripts, if they have any.
        **options: The method's, as in `AdaptOptions`; those of `SelectionOptions` with a `bank`;
            and those of `SearchOptions` if `unsupervised`. `mllr` and `fmllr` also take `steps` of
            EM for each of their `passes`. Priors may be traced.

    Example:
        ```python
        adapt = adapter(model, "mllr+map", classes=4)
        result = jax.jit(jax.vmap(adapt))(batch_speakers(model, corpus))
        ```
    """
    selection = _taken(options, SelectionOptions, "a bank", bank)
    searching = _taken(options, SearchOptions, "unsupervised", unsupervised)
    start = Bank(model, bank, **selection).starter(model.frontend) if bank else None
    model = dataclasses.replace(model, normalized=None) if bank else model
    run = make_method(model, method, **options)
    search = Recognizer(model, **searching).exact_search if unsupervised else force_align
    tree = auto_tree(model) if unsupervised and method == "auto" else None

    def aligned(mixtures: Mixtures, speech: Sequence[Speech], **host: Any) -> Speaker:
        if start:
            mixtures, speech = start(speech)
        speaker = Speaker(mixtures, list(map(Part, speech)), **{"search": search} | host)
        speaker = speaker.aligned(mixtures)
        if unsupervised:
            return hypotheses(model, speaker, tree)
        if screen:
            return screen_transcripts(model, speaker)
        return speaker.only(jnp.isfinite(x.alignment.log_likelihoods) for x in speaker.parts)

    @jitted(staged=True, speech=fits_mixtures)
    def pure(mixtures: Mixtures, speech: Speech) -> Adapted:
        return run(aligned(mixtures, [speech]))

    def adapt(speech: Speech | Iterable[Batch], mixtures: Mixtures | None = None) -> Adapted:
        if bank and mixtures:
            raise ValueError("mixtures have no effect with a bank, which gives the start")
        mixtures = mixtures or model.mixtures
        if isinstance(speech, Speech):
            return pure(mixtures, speech)
        batches = list(speech)
        if len(names := {u.speaker for batch in batches for u in batch.utterances}) != 1:
            raise ValueError(f"the batches must be of one speaker, not of {len(names)}")
        speaker = as_speaker(mixtures, batches)
        host = {} if unsupervised else {"search": speaker.search, "map": speaker.map}
        return run(aligned(mixtures, [part.speech for part in speaker.parts], **host))

    return adapt
