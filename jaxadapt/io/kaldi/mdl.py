"""`final.mdl`: each phone's HMM, the transitions' probabilities, and the Gaussians."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...hmm.mixtures import Mixtures
from ..ragged import padded_mixtures
from ..text import parsing
from .stream import BINARY, Stream, formatted

MOST_SYMBOLS = 2048
MOST_STATES = 16
_STATE_TOKENS = "<PdfClass>", "<ForwardPdfClass>", "<Transition>", "</State>"
_NEURAL = "is of a chain or other neural model, and only GMM-HMMs are implemented"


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


def _binary_hmms(stream: Stream) -> dict[int, list[State]]:
    def state() -> State:
        found = State(stream.integer(-1, MOST_STATES), [])
        for _ in range(stream.integer(0, MOST_STATES)):
            found.targets.append(stream.integer())
            size = stream.array("u1", 1).item()
            stream.array("u1", size)  # the probability that training started from
        return found

    symbols = stream.integers().tolist()
    entries = stream.integers().tolist()
    count = stream.integer(-1, MOST_SYMBOLS)
    if count < 0:
        raise stream.error(_NEURAL)
    hmms = [[state() for _ in range(stream.integer(2, MOST_STATES))] for _ in range(count)]
    stream.token("</Topology>")
    return {symbol: hmms[entries[symbol]] for symbol in symbols}


def _text_hmms(stream: Stream) -> dict[int, list[State]]:
    hmms: dict[int, list[State]] = {}
    while stream.token("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        states: list[State] = []
        stream.token("<ForPhones>")
        while (token := stream.token()) != "</ForPhones>":
            hmms[int(token)] = states
        while stream.token("<State>", "</TopologyEntry>") == "<State>":
            stream.integer(len(states), min(len(states), MOST_STATES - 1))
            pdf_class = -1
            targets = []
            while (token := stream.token(*_STATE_TOKENS)) != "</State>":
                if token == "<ForwardPdfClass>":
                    raise stream.error(_NEURAL)
                if token == "<PdfClass>":
                    pdf_class = stream.integer(0, MOST_STATES)
                else:
                    targets.append(stream.integer())
                    stream.token()  # the probability that training started from
            states.append(State(pdf_class, targets))
    return hmms


def read_transitions(stream: Stream) -> Transitions:
    stream.skip("<TransitionModel>", "<Topology>")
    hmms = (_binary_hmms if stream.binary else _text_hmms)(stream)
    if not 0 < min(hmms) <= max(hmms) < MOST_SYMBOLS:
        raise stream.error(f"must have phones numbered from 1 to {MOST_SYMBOLS - 1}")
    for states in hmms.values():
        fine = (
            x.pdf_class >= 0 and 0 <= max(x.targets, default=-1) < len(states) for x in states[:-1]
        )
        if len(states) < 2 or states[-1] != State(-1, []) or not all(fine):
            raise stream.error("has an HMM that leads nowhere, or has a silent state within it")
    if stream.token("<Triples>", "<Tuples>") == "<Tuples>":
        raise stream.error(_NEURAL)
    firsts = {}
    ids = 1
    for _ in range(stream.integer(1)):
        symbol = stream.integer()
        state = stream.integer()
        pdf = stream.integer()
        firsts[symbol, state, pdf] = ids
        ids += len(hmms[symbol][state].targets)
    stream.skip("</Triples>", "<LogProbs>")
    values = stream.vector()
    if len(values) != ids or not (values <= 1e-3).all():
        raise stream.error(f"damaged: expected the log probabilities of {ids - 1} transitions")
    stream.skip("</LogProbs>", "</TransitionModel>")
    return Transitions(dict(sorted(hmms.items())), firsts, values)


@np.errstate(all="ignore")
def _gaussians(stream: Stream, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One pdf's means, variances and weights."""
    stream.token("<DiagGMM>", "<DiagGMMBegin>")
    if stream.token("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        stream.vector()  # Kaldi too works them out anew
        stream.token("<WEIGHTS>")
    weights = stream.vector()
    stream.token("<MEANS_INVVARS>")
    scaled_means = stream.matrix()
    stream.token("<INV_VARS>")
    precisions = stream.matrix()
    stream.token("</DiagGMM>", "<DiagGMMEnd>")
    if not (
        scaled_means.shape == precisions.shape == (len(weights), dim)
        and abs(weights.sum() - 1) < 0.01
        and weights.min() >= 0
        and 1e-20 < precisions.min() <= precisions.max() < 1e20
        and np.abs(means := scaled_means / precisions).max() < 1e15
    ):
        raise stream.damaged(f"the end of a mixture of {dim} dimensions")
    return means, 1 / precisions, weights


def parse_mdl(data: bytes, path: Path) -> tuple[Transitions, Mixtures]:
    stream = Stream(data, path)
    with parsing(path, "its phones and their HMMs are damaged"):
        transitions = read_transitions(stream)
    if stream.token().startswith("<Nnet"):  # in place of <DIMENSION>
        raise stream.error(_NEURAL)
    dim = stream.integer(1)
    stream.token("<NUMPDFS>")
    count = stream.integer(1 + max(pdf for *_, pdf in transitions.firsts))
    means, variances, weights = zip(*(_gaussians(stream, dim) for _ in range(count)), strict=True)
    stream.end()
    return transitions, padded_mixtures(means, variances, weights, path)


def format_mdl(old: bytes, mixtures: Mixtures, kept: Bool[np.ndarray, "states gaussians"]) -> bytes:
    """The transitions of the file `old`, with the `kept` Gaussians of the states that have any."""
    states = np.flatnonzero(kept.any(1))
    head = old.partition(b"<DIMENSION>")[0]
    values: list = [head, "<DIMENSION>", mixtures.dim, "<NUMPDFS>", len(states)]
    for state in states:
        gaussians = mixtures.codebooks[state], kept[state]
        mean = np.asarray(mixtures.means[gaussians], float)
        variance = np.asarray(mixtures.variances[gaussians], float)
        weight = np.asarray(mixtures.weights[state, 0, kept[state]], float).clip(1e-20)
        weight /= weight.sum()
        constants = np.log(weight) - (np.log(2 * np.pi * variance) + mean**2 / variance).sum(1) / 2
        values += "<DiagGMM>", "<GCONSTS>", constants, "<WEIGHTS>", weight
        values += "<MEANS_INVVARS>", mean / variance, "<INV_VARS>", 1 / variance, "</DiagGMM>"
    return formatted(*values, binary=old.startswith(BINARY))
