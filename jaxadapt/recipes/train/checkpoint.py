"""The last finished round of training, kept beside the output until training ends."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from ...corpus.extraction import read_utterance
from ...corpus.transcripts import Transcribed
from ...errors import InputError, notify, skips_from_json, skips_to_json
from ...io import store
from ...io.output import staged
from ...io.text import guarding_input
from ...model import Model
from ...options.train import TrainOptions
from ...runtime.cluster import Cluster
from ...training.rounds import State


def _digest(*values: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(values).encode()).digest())


def _file_digest(path: Path) -> str:
    """A digest of the features would not serve, since their rounding depends on the machine."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Checkpoint:
    """A checkpoint belongs to one set of options, one lexicon and one corpus, audio included."""

    def __init__(
        self,
        cluster: Cluster,
        out: Path,
        model: Model,
        speech: Sequence[Transcribed],
        options: TrainOptions,
    ) -> None:
        self.cluster = cluster
        file_digest = functools.cache(_file_digest)
        self.path = out.resolve().with_name(f"{out.resolve().name}.checkpoint")
        # The digests are summed, so that any number of processes can take the run up.
        text = audio = 0
        for u, features, network, *_ in speech:
            text += _digest(u.id, u.speaker, len(features), network.words)
            if model.frontend.takes_audio:
                content = file_digest(u.path)
            else:
                content = hashlib.sha256(read_utterance(u, model.frontend).tobytes()).hexdigest()
            audio += _digest(u.id, content, u.start, u.end, u.channel)
        text = sum(cluster.gather(text))
        audio = sum(cluster.gather(audio))
        settings = options, model.lexicon.entries, *model.lexicon.probabilities.items()
        digests = {"settings": _digest(*settings), "run": _digest(*settings, text), "audio": audio}
        self.digests = {name: f"{value:x}" for name, value in digests.items()}
        self.writes = cluster.leads and os.access(self.path.parent, os.W_OK)
        if cluster.leads and not self.writes:
            notify(f"{self.path}: cannot be written, so a killed run would have to start anew")

    def save(self, state: State) -> None:
        fields = store.KINDS["model"].take_apart(state.model) | self.digests
        fields["affines"] = state.affines
        fields["history"] = state.history
        fields["doubted"] = skips_to_json(state.doubted)
        if self.writes:
            with staged(self.path, force=True) as folder:
                store.write_fields("checkpoint", fields, folder)

    @guarding_input()  # a guard of its own, since what is read here is to be replaced
    def load(self) -> State | None:
        found = self.path.exists()
        if len(set(self.cluster.gather(found))) > 1:
            raise InputError(f"{self.path}: must be on a file system that all the processes share")
        if not found:
            return None
        kind, fields = store.read_fields(self.path)
        same = {name for name, value in self.digests.items() if fields.get(name) == value}
        if kind != "checkpoint" or "settings" not in same:
            raise InputError(
                f"{self.path}: left by a run with other data or options; remove it to start anew"
            )
        if len(same) < len(self.digests):
            notify(f"{self.path}: the audio or the text may have changed, so training starts anew")
            return None
        notify(f"{self.path}: resuming after round {len(fields['history'])}")
        doubted = skips_from_json(fields["doubted"])
        model = store.KINDS["model"].put_together(fields)
        return State(model, fields["affines"], fields["history"], doubted)

    def remove(self) -> None:
        if self.writes:
            (self.path / store.HEADER).unlink()
            (self.path / store.ARRAYS).unlink()
        with contextlib.suppress(OSError):  # whatever else has been put there stays
            self.path.rmdir()
