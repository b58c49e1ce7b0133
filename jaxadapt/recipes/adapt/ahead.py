"""Loading or compiling the largest programs while `adapt` is still reading its input.

That saves over a tenth of a run for one speaker.
"""

import threading

import numpy as np

from ..._device import is_wide
from ...corpus.extraction import UNNAMED
from ...corpus.packing import batches
from ...corpus.transcripts import Transcribed
from ...hmm.alignment import pick_lattice
from ...hmm.lattice import Pruning, no_lattice
from ...language.transcript import transcript_network
from ...methods.speaker import Speaker
from ...model import Model
from ...runtime.compiled import keeps_traces


def compile_ahead(model: Model) -> None:
    """Make the passes over the usual batch, with no speech in it, on other threads.

    Only the command line does this, since it alone knows that they will be needed at once.
    """
    if is_wide() or not keeps_traces():  # the wide layout's shapes follow the speech
        return
    mixtures = model.mixtures
    pause = transcript_network([], model.lexicon, model.topology)
    (batch,) = batches([Transcribed(UNNAMED, np.zeros((0, mixtures.dim)), pause)], model.topology)

    def accumulate() -> None:
        aligned = batch.aligned(mixtures, near=no_lattice(batch.speech, Pruning()))
        Speaker(mixtures, [aligned]).statistics()

    threading.Thread(target=pick_lattice, args=(mixtures, batch.speech)).start()
    threading.Thread(target=accumulate).start()
