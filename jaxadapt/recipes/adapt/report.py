"""What `adapt` did for each speaker, and `report.json`."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

from ...corpus.unknown import Unknown
from ...errors import Skipped, skips_from_json, skips_to_json
from ...runtime.cluster import Cluster
from .options import AdaptOptions


@dataclasses.dataclass(frozen=True)
class SpeakerReport:
    """What was done for one speaker.

    Attributes:
        folder: The name of the speaker's model in the output folder.
        used: How many utterances were used.
        skipped: Why each of the others was not.
        seconds: The length of those used.
        before: Their log-likelihood per frame under the given model; None if there are none.
        after: And under the adapted one: a close lower bound, from the last alignment.
        applied: What was done to the model, in words.
        choice: For `auto`, the prior of each step that it took, and `held_out_gain`: the rise in
            log-likelihood per frame on held-out utterances, or None if there is only one.
        chosen: With a bank, the weight of each speaker chosen from it. `before` is then under the
            model that they made.
        unknown: The words that the lexicon lacks, each with the utterances that have it.
    """

    folder: str
    used: int
    skipped: Skipped
    seconds: float
    before: float | None
    after: float | None
    applied: str
    choice: dict[str, Any] | None
    chosen: dict[str, float] | None = None
    unknown: Unknown = dataclasses.field(default_factory=dict)


def merge_reports(cluster: Cluster, reports: dict[str, SpeakerReport]) -> dict[str, SpeakerReport]:
    """Every process's, sorted."""
    own: dict[str, Any] = {
        name: vars(x) | {"skipped": skips_to_json(x.skipped)} for name, x in reports.items()
    }
    return {
        name: SpeakerReport(**x | {"skipped": skips_from_json(x["skipped"])})
        for name, x in cluster.merge(own).items()
    }


def write_report(options: AdaptOptions, reports: dict[str, SpeakerReport], path: Path) -> None:
    speakers = {
        name: vars(x) | {"reasons": {id_: why.reason for id_, why in x.skipped.items()}}
        for name, x in reports.items()
    }
    # JSON has no infinity.
    settings = {name: "inf" if x == math.inf else x for name, x in vars(options).items()}
    text = json.dumps({"options": settings, "speakers": speakers}, indent=2, default=str)
    path.write_text(text + "\n")
