"""`final.mdl`: each phone's HMM, the transitions' probabilities, and the Gaussians."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...hmm.mixtures import Mixtures
from ..ragged import padded_mixtures
from .stream import Stream, format_value

MOST_SYMBOLS = 2048
_MOST_STATES = 16
_STATE_TOKENS = "<PdfClass>", "<ForwardPdfClass>", "<Transition>", "</State>"


class State(NamedTuple):
    """A state of an HMM. The last emits nothing, and has a class of -1."""

    pdf_class: int
    targets: list[int]


class Transitions(NamedTuple):
    """Kaldi's transition model.

    Attributes:
        hmms: By phone symbol.
        firsts: For a symbol, a state of its HMM and a pdf, the id of their first transition.
        log_probabilities: By those ids.
    """

    hmms: dict[int, list[State]]
    firsts: dict[tuple[int, int, int], int]
    log_probabilities: Float[np.ndarray, " ids"]


def _chain_model(stream: Stream) -> Exception:
    return stream.error("is of a chain (neural) model, and only GMM-HMMs are implemented")


def _target(stream: Stream) -> int:
    """Read a transition. Its probability is only the one that training started from."""
    target = stream.integer()
    stream.real()
    return target


def _binary_hmms(stream: Stream) -> dict[int, list[State]]:
    def state() -> State:
        pdf_class = stream.integer(-1, _MOST_STATES)
        count = stream.integer(0, _MOST_STATES)
        return State(pdf_class, [_target(stream) for _ in range(count)])

    symbols = stream.integers().tolist()
    entries = stream.integers().tolist()
    count = stream.integer(-1, MOST_SYMBOLS)
    if count < 0:
        raise _chain_model(stream)
    hmms = [[state() for _ in range(stream.integer(2, _MOST_STATES))] for _ in range(count)]
    stream.token("</Topology>")
    if not all(0 < x < len(entries) and 0 <= entries[x] < count for x in symbols):
        raise stream.error("damaged: a phone has no HMM")
    return {symbol: hmms[entries[symbol]] for symbol in symbols}


def _text_hmms(stream: Stream) -> dict[int, list[State]]:
    hmms: dict[int, list[State]] = {}
    while stream.token("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        states: list[State] = []
        stream.token("<ForPhones>")
        while (token := stream.token()) != "</ForPhones>":
            if not token.isdecimal():
                raise stream.damaged("a phone's number")
            hmms[int(token)] = states
        while stream.token("<State>", "</TopologyEntry>") == "<State>":
            stream.integer(len(states), min(len(states), _MOST_STATES - 1))
            pdf_class = -1
            targets = []
            while (token := stream.token(*_STATE_TOKENS)) != "</State>":
                if token == "<ForwardPdfClass>":
                    raise _chain_model(stream)
                if token == "<PdfClass>":
                    pdf_class = stream.integer(0, _MOST_STATES)
                else:
                    targets.append(_target(stream))
            states.append(State(pdf_class, targets))
    return hmms


def read_transitions(stream: Stream) -> Transitions:
    stream.token("<TransitionModel>")
    stream.token("<Topology>")
    hmms = (_binary_hmms if stream.binary else _text_hmms)(stream)
    if not hmms or not 0 < min(hmms) <= max(hmms) < MOST_SYMBOLS:
        raise stream.error(f"must have phones numbered from 1 to {MOST_SYMBOLS - 1}")
    for states in hmms.values():
        fine = (
            x.pdf_class >= 0 and 0 <= max(x.targets, default=-1) < len(states) for x in states[:-1]
        )
        if len(states) < 2 or states[-1] != State(-1, []) or not all(fine):
            raise stream.error("has an HMM that leads nowhere, or has a silent state within it")
    if stream.token("<Triples>", "<Tuples>") == "<Tuples>":
        raise _chain_model(stream)
    firsts = {}
    ids = 1
    for _ in range(stream.integer(1)):
        symbol = stream.integer()
        state = stream.integer()
        pdf = stream.integer()
        if state >= len(hmms.get(symbol, ())) - 1:
            raise stream.error(f"damaged: phone {symbol} has no state {state}")
        firsts[symbol, state, pdf] = ids
        ids += len(hmms[symbol][state].targets)
    stream.token("</Triples>")
    stream.token("<LogProbs>")
    values = stream.vector()
    if len(values) != ids or not (values <= 1e-3).all():
        raise stream.error(f"damaged: expected the log probabilities of {ids - 1} transitions")
    stream.token("</LogProbs>")
    stream.token("</TransitionModel>")
    return Transitions(dict(sorted(hmms.items())), firsts, values)


def parse_mdl(data: bytes, path: Path) -> tuple[Transitions, Mixtures, list[int]]:
    """The transitions, the mixtures, and each pdf's number of Gaussians."""
    stream = Stream(data, path)
    transitions = read_transitions(stream)
    if b"<Nnet" in data[stream.offset : stream.offset + 16]:
        raise stream.error("is of a neural model, and only GMM-HMMs are implemented")
    stream.token("<DIMENSION>")
    dim = stream.integer(1)
    stream.token("<NUMPDFS>")
    count = stream.integer(1)
    means = []
    variances = []
    weights = []
    for pdf in range(count):
        stream.token("<DiagGMM>", "<DiagGMMBegin>")
        if stream.token("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
            stream.vector()  # Kaldi too works them out anew
            stream.token("<WEIGHTS>")
        shares = stream.vector()
        stream.token("<MEANS_INVVARS>")
        scaled_means = stream.matrix()
        stream.token("<INV_VARS>")
        precisions = stream.matrix()
        stream.token("</DiagGMM>", "<DiagGMMEnd>")
        with np.errstate(all="ignore"):
            if not (
                scaled_means.shape == precisions.shape == (len(shares), dim)
                and abs(shares.sum() - 1) < 0.01
                and shares.min() >= 0
                and 1e-20 < precisions.min() <= precisions.max() < 1e20
                and np.abs(scaled_means / precisions).max() < 1e15
            ):
                raise stream.error(f"damaged: pdf {pdf} is no mixture of {dim} dimensions")
        means.append(scaled_means / precisions)
        variances.append(1 / precisions)
        weights.append(shares)
    stream.end()
    highest = max(pdf for *_, pdf in transitions.firsts)
    if highest >= count:
        raise stream.error(f"its phones use pdf {highest}, and it has {count}")
    return transitions, padded_mixtures(means, variances, weights, path), list(map(len, weights))


def format_mdl(old: bytes, mixtures: Mixtures, sizes: list[int]) -> bytes:
    """The file `old` with other Gaussians. `sizes` has each pdf's number of them."""
    stream = Stream(old, Path())
    read_transitions(stream)
    means, variances, weights = (
        np.asarray(x, float) for x in (mixtures.means, mixtures.variances, mixtures.weights)
    )
    values: list[str | int | np.ndarray] = ["<DIMENSION>", mixtures.dim, "<NUMPDFS>", len(means)]
    for mean, variance, (weight,), size in zip(means, variances, weights, sizes, strict=True):
        mean = mean[:size]
        variance = variance[:size]
        weight = weight[:size].clip(1e-20)
        weight /= weight.sum()
        constants = (
            np.log(weight) - np.sum(np.log(2 * np.pi * variance) + mean**2 / variance, 1) / 2
        )
        values += ["<DiagGMM>", "<GCONSTS>", constants, "<WEIGHTS>", weight]
        values += ["<MEANS_INVVARS>", mean / variance, "<INV_VARS>", 1 / variance, "</DiagGMM>"]
    return old[: stream.offset] + b"".join(format_value(x, stream.binary) for x in values)
