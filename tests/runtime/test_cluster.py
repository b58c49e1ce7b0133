"""Several devices and processes give the result of one. The processes meet on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

import jaxadapt as ja
from jaxadapt.cli.main import run
from jaxadapt.io.bank import sum_speakers
from jaxadapt.io.lexicon import format_lexicon

from .. import synthetic

pytestmark = pytest.mark.xdist_group("test_cluster")  # its programs are all in other processes

COMMANDS = {
    "adapt": ["adapt", "model", "data", "--method", "mllr+map"],
    "bank": ["bank", "model", "data", "--noise", "noise.wav", "--snr", "20"],
    "train": ["train", "data", "--lexicon", "words.dic", "--normalize", "sat", "--gaussians", "2"],
}
ON_ONE_AND_TWO_DEVICES = """
import gc, json, sys

gc.set_threshold(100_000)
import jax
import jaxadapt as ja
from jaxadapt.cli.main import run

one = jax.make_mesh((1,), ("a",))
ja.adapt_model("model", "data", "one-adapt", method="mllr+map", mesh=one)
ja.build_bank("model", "data", "one-bank", noise="noise.wav", snr=20, mesh=one)
ja.train_model("data", "one-train", lexicon="words.dic", normalize="sat", gaussians=2, mesh=one)
ja.save(ja.accumulate_corpus("model", "data", mesh=one).statistics, "one-statistics")

assert not any(run(command) for command in json.loads(sys.argv[1]))
mesh = jax.make_mesh((1, 2), ("a", "b"))
ja.save(ja.accumulate_corpus("model", "data", mesh=mesh).statistics, "both-statistics")
speech = ja.batch_speakers("model", [u for u in ja.read_corpus("data") if u.speaker != "b"])
mixtures, rows = ja.load_model("model").mixtures, jax.P("speakers")
pruning = ja.Pruning(fallback=False)
every = jax.vmap(lambda own: ja.e_step(mixtures, own, pruning=pruning).statistics)
with jax.set_mesh(jax.make_mesh((2,), ("speakers",))):
    speech = jax.device_put(speech, rows)
    for name, each in ("placed", every), ("mapped", jax.shard_map(every, out_specs=rows)):
        found = jax.jit(each)(speech)
        assert found.first.sharding.spec[0] == "speakers"
        totals = jax.tree.map(lambda x: jax.device_get(x).sum(0), found)
        ja.save(totals, f"{name}-statistics")
gc.freeze()
"""
ON_FOUR_DEVICES = """
import jax
from jaxadapt.runtime.cluster import Cluster

for cluster in Cluster(), Cluster(jax.make_mesh((2, 2), ("a", "b"))):
    parts = cluster.split(lambda own: jax.numpy.full(1, sum(own)), [1, 10, 100])
    assert [part.device.id for part in parts] == [0, 1, 2, 3] and cluster.sum(parts) == 111
    assert list(cluster.map(lambda _: jax.numpy.ones(1).device.id, range(5))) == [0, 1, 2, 3, 0]
"""


def command(name, tag):
    words = COMMANDS[name]
    place = 2 if name == "train" else 3
    return [*words[:place], f"{tag}-{name}", *words[place:]]


@pytest.fixture(scope="module")
def root(tone_model, tmp_path_factory):
    root = tmp_path_factory.mktemp("cluster")
    ja.export_sphinx(tone_model, root / "model")
    synthetic.write_corpus(
        root / "data", dict(zip("abcde", np.linspace(0.96, 1.04, 5), strict=True))
    )
    for text in root.glob("data/b/*.txt"):
        text.write_text("zork")  # a speaker with nothing usable
    (root / "words.dic").write_text(format_lexicon(synthetic.LEXICON))
    soundfile.write(root / "noise.wav", np.random.default_rng(0).normal(0, 0.1, 9999), 16000)
    # In a process of its own, as this one may hold functions that were compiled in another way.
    commands = json.dumps([command(name, "both") for name in COMMANDS])
    succeed(start(root, ["-c", ON_ONE_AND_TWO_DEVICES, commands], JAX_NUM_CPU_DEVICES="2"))
    return root


def start(root, arguments, **variables):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    env = os.environ | {"JAX_PLATFORMS": "cpu"} | variables
    return subprocess.Popen([sys.executable, *arguments], cwd=root, env=env, **streams)


@pytest.fixture
def pair(root):
    """Starts a command as two processes, and ends whatever is left of them afterwards."""
    started = []

    def launch(words):
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        shared = dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address)
        arguments = ["-m", "jaxadapt", *words]
        for rank in "01":
            started.append(
                start(root, arguments, JAXADAPT_PROCESSES="2", JAXADAPT_PROCESS=rank, **shared)
            )
        return started[-2:]

    yield launch
    for process in started:
        process.kill()
        process.wait()


def succeed(*processes):
    outputs = [process.communicate(timeout=400) for process in processes]
    assert not any(process.returncode for process in processes), outputs
    return outputs


def assert_trees_close(ours, theirs):
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert_allclose(a, b, atol=1e-3 * np.abs(b).max())


def assert_as_on_one(root: Path, name, tag):
    folders = root / f"{tag}-{name}", root / f"one-{name}"
    if name == "adapt":
        ours, theirs = (json.loads((f / "report.json").read_text()) for f in folders)
        assert ours == theirs
        for speaker in "abcde":
            assert len({(f / speaker / "means").read_bytes() for f in folders}) == 1
    elif name == "bank":
        banks = [ja.Bank(ja.load_model(root / "model"), folder) for folder in folders]
        assert banks[0].index.speakers == tuple("acde")
        weights = np.arange(1, 5)
        sums = (sum_speakers(b.path, weights, b.start.mixtures) for b in banks)
        assert_trees_close(*zip(sums, (b.index.gmms for b in banks), strict=True))
        assert_trees_close(*(bank.start.mixtures for bank in banks))
    else:
        models = list(map(ja.load_model, folders))
        assert np.array_equal(*(model.topology.states for model in models))
        assert_trees_close(*((m.mixtures, m.normalized, m.frontend) for m in models))


@pytest.mark.slow
def test_two_devices_give_the_result_of_one(root):
    """Each device compiles its own programs, so more of them would take much longer."""
    alone = ja.load(root / "one-statistics")
    for name in "both", "placed", "mapped":
        assert_trees_close(ja.load(root / f"{name}-statistics"), alone)
    for name in COMMANDS:
        assert_as_on_one(root, name, "both")


@pytest.mark.slow
def test_work_is_shared_among_all_the_devices_of_any_mesh(tmp_path):
    succeed(start(tmp_path, ["-c", ON_FOUR_DEVICES], JAX_NUM_CPU_DEVICES="4"))


@pytest.mark.parametrize("name", ["adapt", "bank"])
@pytest.mark.slow
def test_two_processes_give_the_result_of_one(root, pair, name):
    (first, notes), (second, _) = succeed(*pair(command(name, "two")))
    assert (
        f"two-{name}" in first and f"two-{name}" not in second and "b0: not in the lexicon" in notes
    )
    assert_as_on_one(root, name, "two")


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.slow
def test_sigterm_to_either_process_ends_both_and_leaves_nothing(root, pair, rank):
    both = pair(command("adapt", "ended"))
    while not list(root.glob(".ended-adapt.partial-*/new")) and both[0].poll() is None:
        time.sleep(0.01)
    both[rank].terminate()
    assert both[rank].wait(60) == 143 and both[1 - rank].wait(60)
    assert not list(root.glob("*ended*"))


@pytest.mark.slow
def test_killing_a_process_ends_training_which_resumes_to_the_result_of_one(root, pair):
    first, second = pair(command("train", "two"))
    while not (root / "two-train.checkpoint").exists() and first.poll() is None:
        time.sleep(0.01)
    second.kill()
    message = first.communicate(timeout=400)[1]
    assert first.returncode == 1 and "error: lost contact with another process" in message
    assert "Traceback" not in message and not (root / "two-train").exists()
    notes = succeed(*pair(command("train", "two")))[0][1]
    assert "resuming after round" in " ".join(notes.split())  # the path's length moves the breaks
    assert_as_on_one(root, "train", "two")


@pytest.mark.parametrize(
    ("name", "message"), [("adapt", "set JAXADAPT_PROCESS to"), ("align", "runs in one process")]
)
def test_a_half_made_cluster_is_refused(name, message, monkeypatch, capsys):
    monkeypatch.setenv("JAXADAPT_PROCESSES", "2")
    assert run([name, "model", "data", "out"]) == 1 and message in capsys.readouterr().err
