"""Writing each speaker's model, and saying what was done for it."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx

from ...corpus.extraction import read_utterances
from ...errors import InputError, counted
from ...io.corpus import Utterance
from ...io.models import write_like_source
from ...methods import MLLR
from ...methods.base import Adapted, Chain
from ...model import Model
from ..bank.selection import Bank
from .report import outcome

_KEPT = "none (no usable speech, so the earlier model stays)"


@dataclasses.dataclass(frozen=True)
class Writer:
    """It writes into `root`, which is later moved into `out`."""

    model: Model  # the one that adaptation started from
    method: Chain
    bank: Bank | None
    root: Path
    out: Path

    def _adapted(self, speaker: str, folder: Path, result: Adapted) -> None:
        if result.feature_transform:
            raise InputError("the method transforms the features, which no model can hold")
        if eqx.tree_equal(result.mixtures, self.model.mixtures):
            return write_like_source(self.model, folder)
        sat = result.normalized
        normalized = sat.mixtures if sat else None
        adapted = dataclasses.replace(self.model, mixtures=result.mixtures, normalized=normalized)
        fmllr: dict[str, Any] = {speaker: sat.feature_transform} if sat else {}
        # The transform is written too, if it is all that was done.
        kinds = [type(step) for step in self.method.steps]
        by_mllr = kinds == [MLLR] and not (self.bank or result.compensated)
        write_like_source(adapted, folder, result.transform if by_mllr else None, fmllr)

    def _unadapted(self, folder: Path, utterances: Sequence[Utterance]) -> dict[str, float] | None:
        """A bank needs no transcripts, so it may still choose. Returns its choice."""
        model = self.model
        chosen = None
        if self.bank:
            recordings = read_utterances(utterances, model.frontend, {})
            audio = [samples for _, samples in recordings]
            if any(map(self.bank.hears, audio)):
                model, chosen = self.bank(audio)
        write_like_source(model, folder)
        return chosen

    def __call__(
        self, name: str, utterances: Sequence[Utterance], result: Adapted | None
    ) -> dict[str, Any]:
        """Write one speaker's model into the folder `name`. Returns fields of their report."""
        snr = math.inf if result is None or result.snr is None else float(result.snr)
        result = result if result and result.speaker.frames else None
        fields = outcome(self.model, self.method, result)
        fields["snr"] = round(snr, 1) if math.isfinite(snr) else None
        if result:
            self._adapted(utterances[0].speaker, self.root / name, result)
            weights: Any = result.bank_weights
            chosen = self.bank and self.bank.chosen(weights, weights)
        elif (self.out / name).is_dir():
            return fields | {"applied": _KEPT}
        else:
            chosen = self._unadapted(self.root / name, utterances)
        if not chosen:
            return fields
        steps = f"bank ({counted(len(chosen), 'speaker')})", fields["applied"]
        return fields | {"chosen": chosen, "applied": ", ".join(filter(None, steps))}
