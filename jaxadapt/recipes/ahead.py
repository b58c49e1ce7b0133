"""Compiling the passes while a command is still reading its input."""

import numpy as np

from .._device import is_wide
from ..corpus.extraction import UNNAMED
from ..corpus.packing import batches
from ..corpus.transcripts import Transcribed
from ..hmm.alignment import align_speech, pick_lattice
from ..hmm.expectation import accumulate_speech
from ..hmm.lattice import Pruning, no_lattice
from ..language.transcript import transcript_network
from ..model import Model
from ..runtime.compiled import prepare


def compile_ahead(model: Model, best: bool = False) -> None:
    """Make the passes for the usual batch, over no speech: `best` paths, or else statistics."""
    if is_wide():  # its shapes follow the speech
        return
    mixtures = model.mixtures
    topology = model.topology
    pause = transcript_network([], model.lexicon, topology)
    nothing = np.zeros((0, mixtures.dim))
    (batch,) = batches([Transcribed(UNNAMED, nothing, pause)], topology)
    blank = no_lattice(batch.speech, Pruning())

    def posteriors() -> None:
        found = align_speech(mixtures, batch.speech, near=blank)
        if not best:
            accumulate_speech(mixtures, batch.speech, found, None)

    paths = [lambda: align_speech(mixtures, batch.speech, near=blank, best=True)] if best else []
    prepare(lambda: pick_lattice(mixtures, batch.speech), posteriors, *paths)
