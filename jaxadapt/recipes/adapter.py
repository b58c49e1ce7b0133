"""Any method as one pure function, with what it needs read from disk beforehand."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from .._jit import jitted
from ..corpus.passes import as_speaker, kept
from ..hmm.lattice import Pruning
from ..hmm.mixtures import Mixtures
from ..hmm.speech import Speech, fits_mixtures
from ..methods import VTS, Auto, Hypotheses, Method, Screen, Unchanged, chain, named
from ..methods.base import Adapted
from ..methods.batch import Batch
from ..methods.linear import WithNormalized
from ..methods.noise import noise_step
from ..methods.recognition import Recognize
from ..methods.speaker import Speaker
from ..model import Model
from ..options.bank import SelectionOptions
from ..options.checks import field_names, refuse
from ..options.search import SearchOptions
from .bank.selection import Bank
from .recognize import pocketsphinx
from .recognize.recognizer import Recognizer


def _taken(options: dict[str, Any], kind: type) -> dict[str, Any]:
    return {name: options.pop(name) for name in options.keys() & field_names(kind)}


def _first_pass(model: Model, options: SearchOptions) -> Recognize:
    if options.lm is None and not options.phones and pocketsphinx.needs_pocketsphinx(model):
        refuse(options, field_names(SearchOptions), "has no effect without --lm")
        return functools.partial(pocketsphinx.hypotheses, model)
    return Recognizer(model, **vars(options)).hypotheses


def adapter(
    model: Model,
    method: str | Method = "auto",
    *,
    bank: str | Path | Bank | None = None,
    unsupervised: bool | Recognizer = False,
    screen: bool = True,
    pruning: Pruning | None = None,
    **options: Any,
) -> Callable[..., Adapted]:
    """A pure function from one speaker's speech to their model: what `jaxadapt adapt` runs.

    The function is `adapt(speech, mixtures=None)`, and returns an `Adapted`. It takes a speaker's
    `Speech` from `batch_speakers`, under `jit`, `vmap`, `grad` and sharding too. For hours of
    speech, call it from Python on a speaker's batches from `batch_corpus`. It starts from
    `mixtures` if they are given.

    Args:
        model: The model to adapt.
        method: One of `methods`, a chain of them or your own; or a name for `methods.named`.
        bank: A bank or its folder, which gives each speaker a model to start from.
        unsupervised: Recognise the speech, and adapt on the hypotheses; by this recogniser, if it
            is one. Under `jit` the search is exact, so its time follows the size of the vocabulary.
        screen: First fit the model to any noise, by `methods.VTS`, and then leave out the
            utterances that do not match their transcripts, if they have any.
        pruning: The sizes of every alignment's search, if not the usual ones.
        **options: The fields of a method that is given by name; those of `SelectionOptions` with
            a bank's folder; and those of `SearchOptions` if `unsupervised`. Priors may be traced.

    Example:
        ```python
        adapt = adapter(model, "mllr+map", classes=4)
        result = adapt(speech)  # or jax.jit(jax.vmap(adapt))(speakers), for all at once
        ```
    """
    selection = _taken(options, SelectionOptions)
    if isinstance(bank, str | Path):
        bank = Bank(model, bank, **selection)
    else:
        why = "on a bank that is open already" if bank else "without --bank"
        refuse(SelectionOptions(**selection), selection, f"has no effect {why}")
    search = SearchOptions(**_taken(options, SearchOptions))
    own = named(method, **options)

    steps: list[Method] = []
    if bank:
        steps.append(bank.method)
        model = dataclasses.replace(model, normalized=None)
    if screen and not any(isinstance(step, VTS) for step in own.steps):
        steps.append(noise_step(model))
    twice = any(isinstance(step, Auto) for step in own.steps)
    if unsupervised and not isinstance(unsupervised, Recognizer):
        steps.append(Hypotheses(_first_pass(bank.start if bank else model, search), twice))
    else:
        refuse(search, field_names(SearchOptions), "has no effect without --unsupervised")
        if unsupervised:
            steps.append(Hypotheses(unsupervised.hypotheses, twice))
        elif screen:
            steps.append(Screen())
    whole = chain(*steps, WithNormalized(own) if model.normalized else own)
    pruning = pruning or Pruning()

    def run(speaker: Speaker) -> Adapted:
        result = whole(model, dataclasses.replace(speaker, pruning=pruning))
        if bank or not all(isinstance(step, Unchanged) for step in own.steps):
            return result
        # The model was fitted to the noise only to test the transcripts.
        return dataclasses.replace(result, mixtures=speaker.mixtures, compensated=None)

    @jitted(staged=True, speech=fits_mixtures)
    def pure(mixtures: Mixtures, speech: Speech) -> Adapted:
        return run(Speaker(mixtures, [Batch(speech)]))

    def adapt(speech: Speech | Iterable[Batch], mixtures: Mixtures | None = None) -> Adapted:
        if bank and mixtures:
            raise ValueError("mixtures have no effect with a bank, which gives the start")
        given = mixtures or model.mixtures
        if isinstance(speech, Speech):
            return pure(given, speech)
        batches = list(speech) if isinstance(speech, Sequence) else kept(speech)
        if len(names := {u.speaker for batch in batches for u in batch.utterances}) > 1:
            raise ValueError(f"the batches must be of one speaker, not of {len(names)}")
        if not batches:
            raise ValueError("there are no batches to adapt on")
        return run(as_speaker(given, batches).unaligned(given))

    return adapt
