"""Running SphinxTrain's programs, for benchmarks and tests to compare with."""

import dataclasses
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import soundfile

import jaxadapt as ja
from jaxadapt.corpus.transcripts import Transcribed
from jaxadapt.io.audio import convert, read_recording
from jaxadapt.io.lexicon import format_lexicon
from jaxadapt.io.sphinx.binary import join_streams, open_s3, parse_array
from jaxadapt.language.lexicon import Lexicon
from jaxadapt.language.network import Builder

_FOLDERS = [
    f"{root}/{lib}/sphinxtrain" for root in ("/usr", "/usr/local") for lib in ("lib", "libexec")
]


def find(program: str) -> str | None:
    return shutil.which(program, path=os.pathsep.join([*_FOLDERS, os.environ["PATH"]]))


def run(program: str, **options: object) -> str:
    if not (path := find(program)):
        raise FileNotFoundError(f"the peer {program} is not installed")
    arguments = [str(x) for name, value in options.items() for x in (f"-{name}", value)]
    done = subprocess.run([path, *arguments], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RuntimeError(f"{program} failed:\n{done.stderr[-2000:]}")
    return done.stdout + done.stderr


def read_cepstra(path: Path, width: int = 13) -> np.ndarray:
    return np.fromfile(path, "<f4", offset=4).reshape(-1, width)


def read_counts(folder: Path) -> ja.Statistics:
    """The statistics that `bw` left in `folder`."""
    cursor = open_s3((folder / "gauden_counts").read_bytes(), folder)
    _, _, _, codebooks, components, count = cursor.integers(6)
    streams = cursor.integers(count)
    first, second = (
        join_streams(cursor.floats(codebooks, components * sum(streams)), streams) for _ in range(2)
    )
    occupancy = cursor.floats(*cursor.integers(3)).transpose(0, 2, 1)
    by_state = parse_array((folder / "mixw_counts").read_bytes(), folder)
    return ja.Statistics(occupancy, first, second, by_state)


def as_in_bw(model: ja.Model, speech: Transcribed) -> Transcribed:
    """bw takes first pronunciations, a silence at each end, and no pause between words."""
    topology, builder = model.topology, Builder(model.topology)
    pause, words = (topology.silence,), speech.network.words
    said = [pause, *(model.lexicon.phones(word, topology)[0] for word in words), pause]
    places = [(i == 0) + 2 * (i == len(word) - 1) for word in said for i in range(len(word))]
    phones = sum(said, ())
    units = topology.units[places, phones, pause + phones[:-1], phones[1:] + pause]
    nodes = list(map(builder.phone, units))
    builder.arcs = [(node, node + 1, 0.0) for node in nodes[:-1]]
    builder.initial, builder.final = {0: 0.0}, {nodes[-1]: 0.0}
    return speech._replace(network=builder.network(words))


class Workspace:
    """A model and a corpus, laid out as SphinxTrain wants them."""

    def __init__(self, root: Path, model: ja.Model, utterances: Sequence[ja.Utterance]) -> None:
        self.root, self.model, self.utterances = root, model, utterances
        # Without its origin the model gets the text mdef and mixture_weights that bw needs.
        ja.export_sphinx(dataclasses.replace(model, origin=None), root / "model")
        self.params = dict(
            line[1:].split() for line in (root / "model/feat.params").read_text().splitlines()
        )
        texts = {u.id: model.lexicon.tokenize(u.text or "") for u in utterances}
        self.lines = {
            name: f"<s> {' '.join(words)} </s> ({name})\n" for name, words in texts.items()
        }
        words = {word: model.lexicon.entries[word] for text in texts.values() for word in text}
        (root / "words.dic").write_text(format_lexicon(Lexicon(words)))
        for folder in ("wav", "mfc"):
            (root / folder).mkdir()
        for u in utterances:
            audio = convert(*read_recording(u.path, u.start, u.end), model.frontend.sample_rate)
            pcm = (audio * 32768).astype(np.int16)
            soundfile.write(root / f"wav/{u.id}.wav", pcm, model.frontend.sample_rate)

    def _lists(self, name: str, ids: Sequence[str]) -> Path:
        folder = self.root / name
        folder.mkdir(exist_ok=True)
        (folder / "ids").write_text("".join(f"{i}\n" for i in ids))
        (folder / "text").write_text("".join(self.lines[i] for i in ids))
        return folder

    def sphinx_fe(self, name: str = "all", ids: Sequence[str] | None = None) -> None:
        folder = self._lists(name, ids or list(self.lines))
        others = {"cmn", "varnorm", "feat", "agc", "svspec"}
        options = {key: value for key, value in self.params.items() if key not in others}
        files = {"c": folder / "ids", "di": self.root / "wav", "do": self.root / "mfc"}
        run("sphinx_fe", **options, **files, ei="wav", eo="mfc", mswav="yes", remove_silence="no")

    def bw(
        self, name: str = "all", ids: Sequence[str] | None = None, **options: object
    ) -> tuple[float, int]:
        """One pass into the folder `name`. Returns the log-likelihood and the number of frames."""
        folder = self._lists(name, ids or list(self.lines))
        log = run(
            "bw",
            hmmdir=self.root / "model",
            ts2cbfn=self.tying,
            dictfn=self.root / "words.dic",
            ctlfn=folder / "ids",
            lsnfn=folder / "text",
            cepdir=self.root / "mfc",
            accumdir=folder,
            timing="no",
            **{key: self.params[key] for key in ("cmn", "feat", "svspec") if key in self.params},
            **options,
        )
        frames, total = re.findall(r"overall> stats (\d+) \S+ \S+ (\S+)", log)[0]
        return float(total), int(frames)

    @property
    def tying(self) -> str:
        codebooks, states = len(self.model.mixtures.means), len(self.model.mixtures.codebooks)
        return ".cont." if codebooks == states else ".semi." if codebooks == 1 else ".ptm."

    def bw_on_all_cores(self) -> tuple[float, int]:
        ids, cores = list(self.lines), os.cpu_count() or 1
        with ThreadPoolExecutor(cores) as pool:
            parts = list(pool.map(lambda i: self.bw(f"part{i}", ids[i::cores]), range(cores)))
        return sum(total for total, _ in parts), sum(frames for _, frames in parts)

    def mllr_solve(self, name: str = "all") -> Path:
        folder, model = self.root / name, self.root / "model"
        files = {"meanfn": model / "means", "varfn": model / "variances", "accumdir": folder}
        run("mllr_solve", **files, outmllrfn=folder / "mllr_matrix", varfloor=1e-4)
        return folder / "mllr_matrix"

    def map_adapt(self, name: str = "all", means: Path | None = None) -> Path:
        """MAP of the means alone, with a tau of 10."""
        folder, model = self.root / name, self.root / "model"
        files = {"moddeffn": "mdef", "varfn": "variances", "mixwfn": "mixture_weights"}
        run(
            "map_adapt",
            **{option: model / file for option, file in files.items()},
            tmatfn=model / "transition_matrices",
            meanfn=means or model / "means",
            ts2cbfn=self.tying,
            accumdir=folder,
            mapmeanfn=folder / "means",
            bayesmean="no",
            fixedtau="yes",
            tau=10,
        )
        return folder / "means"

    def adapt(self, name: str, ids: Sequence[str]) -> Path:
        """One speaker's means from their audio: MLLR, then MAP on a second pass."""
        moved = self.root / name / "moved"
        self.sphinx_fe(name, ids)
        self.bw(name, ids)
        files = {"inmeanfn": self.root / "model/means", "outmeanfn": moved}
        run("mllr_transform", **files, mllrmat=self.mllr_solve(name))
        self.bw(name, ids, meanfn=moved)
        return self.map_adapt(name, moved)


def train_an4(an4: Path, root: Path) -> Callable[[], None]:
    """Lay AN4 out for SphinxTrain's default recipe. The result runs it, without its decoding."""
    homes = (p.parent for p in Path("/usr").glob("**/sphinxtrain/scripts") if p.is_dir())
    if not (home := next(homes, None)) or not (bw := find("bw")):
        raise FileNotFoundError("the peer SphinxTrain is not installed")
    shutil.copytree(an4 / "etc", root / "etc", copy_function=shutil.copyfile)
    shutil.copyfile(home / "etc/feat.params", root / "etc/feat.params")
    for path in an4.glob("wav/*/*/*.*"):
        copy = root / path.relative_to(an4).with_suffix(".wav")
        copy.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(copy, *soundfile.read(path, dtype="int16"))
    settings = (home / "etc/sphinx_train.cfg").read_text()
    blanks = {"DB_NAME": "an4", "BASE_DIR": root, "SPHINXTRAIN_DIR": home}
    for name, value in (blanks | {"SPHINXTRAIN_BIN_DIR": Path(bw).parent}).items():
        settings = settings.replace(f"___{name}___", str(value))
    (root / "etc/sphinx_train.cfg").write_text(settings)
    env = os.environ | {"PERL5LIB": str(root)}  # where the scripts look for their settings

    def recipe() -> None:
        for stage in "000", "00", "20", "30", "40", "45", "50":
            (script,) = (home / "scripts").glob(
                f"{stage}.*/{'verify' if stage == '00' else 'slave'}*.pl"
            )
            subprocess.run(["perl", script], cwd=root, env=env, check=True, capture_output=True)
        if not any(root.glob("model_parameters/an4.cd_cont_200/means")):
            raise RuntimeError("SphinxTrain's recipe left no model")

    return recipe
