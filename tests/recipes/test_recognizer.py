import dataclasses
import gzip
import itertools
import math
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile

import jaxadapt as ja
from jaxadapt.io.arpa import read_arpa
from jaxadapt.io.models import locate_model
from jaxadapt.language.lexicon import Lexicon

from .. import reference, synthetic

VOCABULARY = ["b", "cad", "dc"]


def random_arpa(rng, words):
    """Unnormalised, so that backing off often beats a listed bigram. Returns the text and log P."""
    unigram = {w: -rng.uniform(0.2, 1.5) for w in ["<s>", "</s>", *words]}
    backoff = {w: -rng.uniform(0, 0.5) for w in ["<s>", *words]}
    pairs = itertools.product(backoff, ["</s>", *words])
    listed = {pair: -rng.uniform(0, 3) for pair in pairs if rng.random() < 0.35}
    lines = ["\\data\\", f"ngram 1={len(unigram)}", f"ngram 2={len(listed)}", "\\1-grams:"]
    lines += [f"{p} {w} {backoff.get(w, '')}" for w, p in unigram.items()]
    lines += ["\\2-grams:", *(f"{p} {a} {b}" for (a, b), p in listed.items()), "\\end\\"]
    return "\n".join(lines), lambda a, b: math.log(10) * listed.get((a, b), backoff[a] + unigram[b])


@pytest.mark.parametrize("seed", range(6))
def test_the_search_matches_trying_every_sentence(seed, tmp_path):
    rng = np.random.default_rng(seed)
    topology = synthetic.topology(triphones=True)
    topology = synthetic.tied_at_random(topology, rng) if seed % 2 else topology
    mixtures = synthetic.mixtures(rng, states=1215, streams=(13,))
    model = ja.Model(ja.Frontend(layout="1s_c"), mixtures, topology, synthetic.LEXICON)
    text, log_probability = random_arpa(rng, VOCABULARY)
    (tmp_path / "lm").write_text(text)
    recognizer = ja.Recognizer(
        model, lm=tmp_path / "lm", language_weight=3.0, insertion_penalty=1.5
    )

    utterances = [np.float32(rng.normal(0, 2, (frames, 13))) for frames in (14, 5, 12, 14)]
    for features, heard, total in zip(utterances, *recognizer.search(utterances)[:2], strict=True):
        scores, totals = reference.score(mixtures, features), {}
        for words in (s for n in range(5) for s in itertools.product(VOCABULARY, repeat=n)):
            language = sum(
                itertools.starmap(log_probability, itertools.pairwise(["<s>", *words, "</s>"]))
            )
            fitting = [
                units
                for units, _ in reference.readings(topology, synthetic.LEXICON, words)
                if 0 < 3 * len(units) <= len(scores)
            ]
            sounds = [reference.chain_score(topology, units, scores, np.max) for units in fitting]
            totals[words] = max(sounds, default=-np.inf) + 3 * language - 1.5 * len(words)
        assert total == pytest.approx(max(totals.values()), abs=1e-2)
        assert totals[tuple(heard)] == pytest.approx(max(totals.values()), abs=1e-2)


def test_word_loop_and_phone_loop(tone_model, tmp_path):
    audio = synthetic.say(np.random.default_rng(1), "bad dc ab")[0]
    assert ja.Recognizer(tone_model)(audio) == ["bad", "dc", "ab"]
    assert ja.Recognizer(tone_model, phones=True, language_weight=40.0)(audio) == list("BADDCAB")
    (tmp_path / "lm").write_text(
        "\\data\\\n\\1-grams:\n-1 A\n-1 B\n-1 C\n-1 D\n\\2-grams:\n-99 A D\n\\end\\"
    )
    assert "AD" not in "".join(ja.Recognizer(tone_model, phones=True, lm=tmp_path / "lm")(audio))


def test_references_in_phones_are_not_taken_for_words(tone_model, tmp_path):
    audio = synthetic.say(np.random.default_rng(1), "bad dc ab")[0]
    soundfile.write(path := tmp_path / "a.wav", audio, 16000)
    lexicon = tone_model.lexicon | type(tone_model.lexicon)({"d": (("D", "A"),)})
    for text in "bad dc ab", "<s> B A D D C A B SIL </s>":
        corpus, options = [ja.Utterance("a", "s", path, text)], {"language_weight": 40.0}
        found = ja.decode_corpus(tone_model, corpus, lexicon=lexicon, phones=True, **options)
        assert (found.errors.rate, found.errors.words) == (0, 7)


def test_arpa_forms(tmp_path):
    text = "prose, \\data\\ too\n\\1-grams:\np_1 wd_1\n\\data\\\nngram 1=3\nngram 2=1\nngram 3=1\n"
    text += "\\1-grams:\n-1 <UNK>\n-1 a -0.5\n-2 </S>\n"
    text += "\\2-grams:\n-0.25 a a -1\n\\3-grams:\n-1 a a a\n\\end\\"
    (tmp_path / "lm.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.warns(ja.Notice, match="order 3 is used at order 2"):
        bigram = read_arpa(tmp_path / "lm.gz")
    found = [bigram.log_probability(*pair) for pair in (("a", "a"), ("a", "</s>"), ("<UNK>", "a"))]
    assert np.divide(found, math.log(10)) == pytest.approx([-0.25, -2.5, -1])
    for broken, message in (
        (text[:-6], "cut short"),
        (text.replace("-2 <", "x <"), "line 11"),
        ("a", "not an ARPA"),
    ):
        (tmp_path / "lm").write_text(broken)
        with pytest.raises(ja.InputError, match=message):
            read_arpa(tmp_path / "lm")


@pytest.mark.filterwarnings("ignore::jaxadapt.Notice")
def test_other_tools_arpa_files(data):
    sizes = {path.name: len(read_arpa(path).unigrams) for path in (data / "formats/arpa").iterdir()}
    declared = {
        name: int(re.search(r"ngram 1=(\d+)", (data / "formats/arpa" / name).read_text())[1])
        for name in sizes
    }
    assert sizes == declared


@pytest.mark.optimised
def test_words_that_the_lexicon_lacks_are_dropped_with_a_notice(an4_model, data):
    with pytest.warns(ja.Notice, match=r"an4.lm: dropped \d+ words.*HALL"):
        decoded = ja.decode_corpus(
            an4_model, data / "an4/etc/an4_test.fileids", lm=data / "an4/etc/an4.lm"
        )
    assert decoded.errors.words == 773 and decoded.errors.rate <= 15.7  # PocketSphinx's figure


def test_too_many_words_are_refused(tone_model):
    model = dataclasses.replace(
        tone_model, lexicon=Lexicon({f"w{i}": (("A",),) for i in range(10_001)})
    )
    with pytest.raises(ja.InputError, match=r"10001 words.*--lm"):
        ja.Recognizer(model)


def test_error_counts_match_sclite(tmp_path):
    if not shutil.which("sctk"):
        pytest.skip("needs the peer: install sctk")
    rng = np.random.default_rng(0)
    texts = [
        [list(rng.choice(list("abcd"), rng.integers(least, 9))) for _ in range(3000)]
        for least in (1, 0)
    ]
    for name, rows in zip(("ref", "hyp"), texts, strict=True):
        (tmp_path / name).write_text(
            "".join(f"{' '.join(words)} (s-{i})\n" for i, words in enumerate(rows))
        )
    command = [
        "sctk",
        "sclite",
        "-r",
        "ref",
        "trn",
        "-h",
        "hyp",
        "trn",
        "-i",
        "rm",
        "-o",
        "rsum",
        "stdout",
    ]
    report = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    _, words, _, *expected = map(int, re.findall(r"\d+", re.search(r"\| Sum .*", report)[0])[:6])
    ours = ja.word_errors(*texts)
    assert [ours.words, ours.substitutions, ours.deletions, ours.insertions] == [words, *expected]


def test_the_interval_is_near_the_binomial_one():
    errors = ja.word_errors([["a"]] * 400, [["A"]] * 300 + [["b"]] * 100)
    assert errors.rate == 25 and errors.interval == pytest.approx((25 - 4.24, 25 + 4.24), abs=0.6)


def test_a_binary_language_model_says_how_to_convert_it():
    with pytest.raises(ja.InputError, match=r"lm\.bin: a binary .* pocketsphinx_lm_convert"):
        read_arpa(locate_model("en-us").parent / "en-us.lm.bin")
