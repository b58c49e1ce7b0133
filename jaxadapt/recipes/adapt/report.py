"""What `adapt` did for each speaker, and `report.json`."""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...adapt.auto import STEPS
from ...adapt.structure import FALLBACKS, LADDERS
from ...corpus.unknown import Unknown
from ...errors import Skipped, skips_from_json, skips_to_json
from ...hmm.statistics import expected_log_likelihood
from ...methods.speaker import Adapted, Speaker
from ...model import Model
from ...options.adapt import AdaptOptions
from ...runtime.cluster import Cluster


@dataclasses.dataclass(frozen=True)
class SpeakerReport:
    """What was done for one speaker.

    Attributes:
        folder: The name of the speaker's model in the output folder.
        used: How many utterances were used.
        skipped: Why each of the others was not.
        seconds: The length of those used.
        before: Their log-likelihood per frame under the given model; None if there are none.
        after: And under the adapted one: a lower bound, from the last alignment.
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


def _finite(names: Sequence[str], values: Any) -> dict[str, float]:
    return {name: x for name, x in zip(names, values.tolist(), strict=True) if math.isfinite(x)}


def _auto(result: Adapted, usual: float, several: bool, frames: int) -> tuple[str, dict[str, Any]]:
    transforms, steps, gain = map(np.asarray, jax.tree.leaves(result.choice))
    rows = (_finite(FALLBACKS, row) for row in transforms)
    classes = {str(i): row for i, row in enumerate(rows) if row}
    priors = _finite(STEPS, steps)
    warp = np.asarray(result.alpha)
    alpha = None if warp == warp.dtype.type(usual) else float(warp)
    choice = {"transform_priors": classes, "priors": priors, "alpha": alpha}
    choice["held_out_gain"] = float(gain) / frames if several else None
    largest = [list(row)[-1] for row in classes.values()]
    counts = [f"{largest.count(name)} {name}" for name in reversed(FALLBACKS) if name in largest]
    parts = [] if alpha is None else [f"warp {alpha:z.2f}"]
    parts += [f"MLLR ({', '.join(counts)})"] if counts else []
    parts += [f"MAP ({', '.join(dict.fromkeys(x.split()[0] for x in priors))})"] if priors else []
    words = ", ".join(parts) or "none (nothing is worth changing)"
    return "none (no gain on held-out speech)" if gain < 0 else words, choice


def _mllr(transform: Any, options: AdaptOptions) -> str:
    names = LADDERS[options.structure]
    rungs = np.asarray(transform.rung).max(1)
    if transform.gain == 0:
        return "no MLLR (too little speech)"
    if options.classes == 1:
        return f"{names[rungs[0]]} MLLR"
    counts = [f"{n} {name}" for i, name in enumerate(names) if (n := np.sum(rungs == i))]
    shared = [f"{n} with their parent's"] if (n := np.sum(rungs < 0)) else []
    return f"MLLR by class ({', '.join(counts + shared)})"


def _log_likelihood(result: Adapted) -> float:
    """EM's lower bound from the speaker's last alignment, which spares a search."""
    speaker, models = result.speaker, (result.mixtures, result.speaker.mixtures)
    if result.statistics and all(part.weights is None for part in speaker.parts):
        new, old = (np.asarray(expected_log_likelihood(x, result.statistics)) for x in models)
    else:
        whole = dataclasses.replace(
            speaker, parts=[x._replace(weights=None) for x in speaker.parts]
        )
        new, old = (np.concatenate(whole.scores(x)) for x in models)
    return float(speaker.log_likelihood) + float(np.sum(np.subtract(new, old)))


def outcome(model: Model, start: Speaker, result: Adapted, options: AdaptOptions) -> tuple:
    """A report's fields from `seconds` to `choice`."""
    if not (frames := int(start.frames)):
        return 0.0, None, None, "none (no usable speech)", None
    before = float(start.log_likelihood)
    after = before if result.mixtures is start.mixtures else _log_likelihood(result)
    steps = [x.upper().replace("NONE", "none") for x in options.method.split("+")]
    choice = None
    if result.choice:
        steps[0], choice = _auto(result, model.frontend.alpha, bool(start.utterances > 1), frames)
    elif result.alpha is not None:
        steps[0] = f"warp {result.alpha:z.2f}"
        choice = {"alpha": float(result.alpha)}
    elif result.transform:
        steps[0] = _mllr(result.transform, options)
    return (
        frames / model.frontend.frame_rate,
        before / frames,
        after / frames,
        ", ".join(steps),
        choice,
    )


def merge_reports(cluster: Cluster, reports: dict[str, SpeakerReport]) -> dict[str, SpeakerReport]:
    """Every process's, sorted."""
    as_json: dict[str, Any] = {
        name: vars(x) | {"skipped": skips_to_json(x.skipped)} for name, x in reports.items()
    }
    return {
        name: SpeakerReport(**x | {"skipped": skips_from_json(x["skipped"])})
        for name, x in cluster.merge(as_json).items()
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
