"""What `adapt` did for each speaker, and `report.json`."""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...adapt.auto import STEPS
from ...adapt.structure import FALLBACKS, LADDERS
from ...corpus.unknown import Unknown
from ...errors import Skipped, skips_from_json, skips_to_json
from ...hmm.statistics import expected_log_likelihood
from ...methods import MLLR, VTLN, Auto, Method, Unchanged
from ...methods.base import Adapted, Chain
from ...model import Model
from ...options.adapt import MllrOptions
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
        snr: The estimated signal-to-noise ratio in decibels; None if it was not measured, as for
            utterances of under 0.8 seconds. Below 18, `before` is under the model fitted to it.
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
    snr: float | None = None


class _Step(NamedTuple):
    """What one step of a method did."""

    words: str
    choice: dict[str, Any] | None = None
    idle: bool = False  # it changed nothing, and has no choice to show


def _finite(names: Sequence[str], values: Any) -> dict[str, float]:
    return {name: x for name, x in zip(names, values.tolist(), strict=True) if math.isfinite(x)}


def _auto(result: Adapted, usual: float) -> _Step:
    transforms, steps, gain = map(np.asarray, jax.tree.leaves(result.choice))
    rows = (_finite(FALLBACKS, row) for row in transforms)
    classes = {str(i): row for i, row in enumerate(rows) if row}
    priors = _finite(STEPS, steps)
    warp = np.asarray(result.alpha)
    alpha = None if warp == warp.dtype.type(usual) else float(warp)
    choice = {"transform_priors": classes, "priors": priors, "alpha": alpha}
    choice["held_out_gain"] = (
        float(gain / result.speaker.frames) if result.speaker.utterances > 1 else None
    )
    largest = [list(row)[-1] for row in classes.values()]
    counts = [f"{largest.count(name)} {name}" for name in reversed(FALLBACKS) if name in largest]
    parts = [] if alpha is None else [f"warp {alpha:z.2f}"]
    parts += [f"MLLR ({', '.join(counts)})"] if counts else []
    parts += [f"MAP ({', '.join(dict.fromkeys(x.split()[0] for x in priors))})"] if priors else []
    words = ", ".join(parts) or "none (nothing is worth changing)"
    return _Step("none (no gain on held-out speech)" if gain < 0 else words, choice)


def _mllr(transform: Any, options: MllrOptions) -> str:
    names = LADDERS[options.structure]
    rungs = np.asarray(transform.rung).max(1)
    if options.class_count == 1:
        return f"{names[rungs[0]]} MLLR"
    counts = [f"{n} {name}" for i, name in enumerate(names) if (n := np.sum(rungs == i))]
    shared = [f"{n} with their parent's"] if (n := np.sum(rungs < 0)) else []
    return f"MLLR by class ({', '.join(counts + shared)})"


def _log_likelihood(result: Adapted) -> float:
    """EM's lower bound from the speaker's last alignment, which spares a search."""
    speaker = result.speaker
    models = result.mixtures, speaker.mixtures
    if result.statistics and all(part.weights is None for part in speaker.parts):
        new, old = (np.asarray(expected_log_likelihood(x, result.statistics)) for x in models)
    else:
        whole = dataclasses.replace(
            speaker, parts=[x._replace(weights=None) for x in speaker.parts]
        )
        new, old = (np.concatenate(whole.scores(x)) for x in models)
    return float(speaker.log_likelihood) + float(np.sum(np.subtract(new, old)))


def _applied(model: Model, step: Method, result: Adapted) -> _Step:
    match step:
        case Auto():
            return _auto(result, model.frontend.alpha)
        case VTLN():
            return _Step(f"warp {result.alpha:z.2f}", {"alpha": float(result.alpha)})  # type: ignore[arg-type]
        case MLLR() if result.transform.gain == 0:  # type: ignore[union-attr]
            return _Step("no MLLR (too little speech)", idle=True)
        case MLLR():
            return _Step(_mllr(result.transform, step))
        case Unchanged():
            return _Step("none", idle=True)
    return _Step(type(step).__name__)


def outcome(model: Model, method: Chain, result: Adapted | None) -> dict[str, Any]:
    """A report's fields from `used` to `choice`, but for `skipped`."""
    fields: dict[str, Any] = dict.fromkeys(["before", "after", "choice"])
    if not result:
        return fields | {"used": 0, "seconds": 0.0, "applied": "none (no usable speech)"}
    frames = int(result.speaker.frames)
    # The result has only the last warp and the last transform, so other steps are only named.
    kinds = [VTLN if isinstance(step, Auto) else type(step) for step in method.steps]
    steps = [
        _Step(type(step).__name__) if kinds[i] in kinds[i + 1 :] else _applied(model, step, result)
        for i, step in enumerate(method.steps)
    ]
    if result.compensated:
        steps = [_Step("noise (VTS)"), *(x for x in steps if not x.idle)]
    fields["used"] = int(result.speaker.utterances)
    fields["seconds"] = round(frames * model.frontend.period, 6)
    fields["applied"] = ", ".join(x.words for x in steps)
    fields["choice"] = next((x.choice for x in steps if x.choice), None)
    if result.before is not None:
        declined = result.choice and result.choice.gain < 0 and len(method.steps) == 1
        unchanged = declined or eqx.tree_equal(result.mixtures, model.mixtures)
        fields["before"] = float(result.before) / frames
        fields["after"] = fields["before"] if unchanged else _log_likelihood(result) / frames
    return fields


def merge_reports(cluster: Cluster, reports: dict[str, SpeakerReport]) -> dict[str, SpeakerReport]:
    """Every process's, sorted."""
    as_json: dict[str, Any] = {
        name: vars(x) | {"skipped": skips_to_json(x.skipped)} for name, x in reports.items()
    }
    return {
        name: SpeakerReport(**x | {"skipped": skips_from_json(x["skipped"])})
        for name, x in cluster.merge(as_json).items()
    }


def write_report(options: dict[str, Any], reports: dict[str, SpeakerReport], path: Path) -> None:
    speakers = {
        name: vars(x) | {"reasons": {id_: why.reason for id_, why in x.skipped.items()}}
        for name, x in reports.items()
    }
    # JSON has no infinity.
    settings = {name: "inf" if str(x) == "inf" else x for name, x in options.items()}
    text = json.dumps({"options": settings, "speakers": speakers}, indent=2, default=str)
    path.write_text(text + "\n")
