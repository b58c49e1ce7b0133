"""What a method is, what it returns, and how methods join."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._batched import Batched
from ..adapt.auto import Choice
from ..adapt.fmllr import FeatureTransform
from ..adapt.transform import Transform
from ..hmm.mixtures import Mixtures
from ..hmm.statistics import Statistics
from ..model import Model
from .speaker import Speaker


class Evidence(NamedTuple):
    """What the test of transcripts found in one batch."""

    doubt: Float[Array, " utterances"]  # `inf` if there is no path, and `-inf` with no frames
    silent: Bool[Array, " utterances"]
    pruned: Bool[Array, " utterances"]  # the alignment's `doubtful`
    brief: Float[Array, " utterances"]  # for a word or two, the doubt with no allowance; else NaN
    snr: Float[Array, " utterances"]  # in decibels; `inf` if it was not measured


class Adapted(Batched):
    """What a method made of one speaker's speech. What it does not estimate is None.

    Attributes:
        mixtures: The speaker's model.
        speaker: Their speech as it was last aligned. What was left out has a length of 0.
        alpha: The warp that was applied to the model; the front end's own if none was.
        transform: MLLR's.
        feature_transform: fMLLR's. `mixtures` are for features that have been through it.
        choice: The priors that `auto` picked. Its `gain` is in the held-out log-likelihood, and 0
            for one utterance. If it is below 0, the model was left as it was.
        statistics: Those of `speaker`, if the method's last estimate was made from them.
        before: The log-likelihood of the speech that `Screen` or `Hypotheses` passed on.
        evidence: What `Screen` found in each of the speaker's parts.
        bank_weights: The weight of each of a bank's speakers in the model that `FromBank` made.
        normalized: After speaker-adaptive training, what `adapter` made of `model.normalized`.
        snr: The signal-to-noise ratio that `VTS` estimated, in decibels.
        compensated: Whether `VTS` moved the Gaussians.

    Example:
        ```python
        result = adapter(model, "mllr")(speech)
        print(result.transform.gain, result.speaker.utterances)
        ```
    """

    _single_rank = "mixtures.means", 3

    mixtures: Mixtures
    speaker: Speaker
    alpha: Float[Array, ""] | None = None
    transform: Transform | None = None
    feature_transform: FeatureTransform | None = None
    choice: Choice | None = None
    statistics: Statistics | None = None
    before: Float[Array, ""] | None = None
    evidence: list[Evidence] | None = None
    bank_weights: Float[Array, " speakers"] | None = None
    normalized: "Adapted | None" = None
    snr: Float[Array, ""] | None = None
    compensated: Bool[Array, ""] | None = None


class Method(eqx.Module):
    """A way to adapt. Its fields are its options, and those that are arrays can be trained.

    Attributes:
        takes_alignment: Whether `chain` should align the speech for it.
    """

    takes_alignment: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        """Adapt `speaker.mixtures`, by which the speech comes aligned. It must be pure."""


class Chain(Method):
    """What `chain` returns. Its `steps` are the methods."""

    steps: tuple[Method, ...]
    takes_alignment = False

    def __call__(self, model: Model, speaker: Speaker) -> Adapted:
        result = last = Adapted(speaker.mixtures, speaker)
        for step in self.steps:
            last = step(model, _prepared(last, step.takes_alignment))
            result = _merged(result, last)
        return result


def _prepared(last: Adapted, align: bool) -> Speaker:
    """The speech for the next step, under the model that the last one made."""
    speaker = last.speaker
    was_aligned = all(part.alignment for part in speaker.parts)
    if was_aligned and last.mixtures is speaker.mixtures and not last.feature_transform:
        return speaker
    if not align:
        return speaker.unaligned(last.mixtures)
    speaker = speaker.aligned(last.mixtures)
    # One utterance with no path would make the whole speaker's likelihood infinite.
    found = (jnp.isfinite(part.alignment.log_likelihoods) for part in speaker.parts)
    return speaker if was_aligned else speaker.only(found)


def _merged(earlier: Adapted, later: Adapted) -> Adapted:
    found = {name: value for name, value in vars(later).items() if value is not None}
    found["statistics"] = later.statistics  # the earlier ones are of another alignment
    if earlier.feature_transform and later.feature_transform:
        found["feature_transform"] = later.feature_transform @ earlier.feature_transform
    return dataclasses.replace(earlier, **found)


def chain(*methods: Method) -> Chain:
    """One method that runs several in turn. Each starts from the model that the last one made.

    The speech is aligned anew whenever the model or the features have changed.

    Example:
        ```python
        method = methods.chain(methods.MLLR(prior=100.0), methods.MAP(tau=10.0))
        result = adapter(model, method)(speech)
        ```
    """
    for method in methods:
        if not isinstance(method, Method):
            raise TypeError(f"a method must be an instance of methods.Method, not {method!r}")
    return Chain(tuple(x for m in methods for x in (m.steps if isinstance(m, Chain) else [m])))
