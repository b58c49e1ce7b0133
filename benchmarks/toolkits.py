"""Other toolkits' models under their own judges, which lie beside the data in `tools`."""

import json
import subprocess
import sys
import warnings

import jaxadapt as ja
from jaxadapt.io.models import locate_model, own_lexicon

from .common import data_folder, machine, scratch


def judged(tool: str, *arguments: object) -> dict:
    command = [sys.executable, data_folder().parent / "tools" / tool, *arguments]
    return json.loads(subprocess.check_output(list(map(str, command))))


def boundaries() -> None:
    data, words = data_folder(), own_lexicon(locate_model("en-us"))
    models = {
        "en-us": ja.load_model("en-us"),
        "Kaldi": ja.load_model(data / "kaldi/english", words),
    }
    models |= {name: ja.load_model(data / "htk" / name) for name in ("p2fa", "prosodylab")}
    for name, model in models.items():
        for adapt in "none", "auto":
            found = ja.align_corpus(
                model, data / "timit/speech", out := scratch() / "out", adapt=adapt
            )
            errors = {tier: own["mean_ms"] for tier, own in judged("boundaries.py", out).items()}
            print(
                f"{name}, --adapt {adapt}: {errors};",
                f"{len(found.utterances)} timed, {len(found.doubted)} in doubt",
                flush=True,
            )


def julius() -> None:
    data, model = data_folder(), ja.load_model(data_folder() / "htk/voxforge")
    print("unadapted:", judged("julius_judge.py", "digits")["wer"])
    for count in 1, 50:
        reports = ja.adapt_model(
            model, data / "digits/adapt", out := scratch() / "out", max_utterances=count
        )
        used = sum(report.used for report in reports.values())
        print(
            f"{count} a speaker, {used} used:",
            judged("julius_judge.py", "digits", out)["wer"],
            flush=True,
        )


if __name__ == "__main__":
    print(machine())
    warnings.simplefilter("ignore", ja.Notice)
    parts = {part.__name__: part for part in (boundaries, julius)}
    for name in sys.argv[1:] or parts:
        parts[name]()
