"""Timed transcripts are read whole or refused by line, and labels name speakers."""

import json

import pytest

import jaxadapt as ja

from .test_corpus import write

pytestmark = pytest.mark.filterwarnings("ignore:.*took the speech from")
TWO = [(0, 1.5, "one two"), (1.5, 3, 'say "three"')]


@pytest.fixture
def read(tmp_path):
    def utterances(name, text):
        write(tmp_path / "me", {"talk.wav": "", name: text})
        return ja.read_corpus(tmp_path)

    return utterances


def grid(**tiers):
    """In the short form, with no last newline."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', 0, 9, "<exists>", len(tiers)]
    for name, cues in tiers.items():
        lines += ['"IntervalTier"', f'"{name}"', 0, 9, len(cues)]
        lines += [x for a, b, text in cues for x in (a, b, '"{}"'.format(text.replace('"', '""')))]
    return "\n".join(map(str, lines))


def subtitles(*cues):
    blocks = (f"00:00:{a:06.3f} --> 00:00:{b:06.3f}\n{x}\n" for a, b, x in cues)
    return "\n".join(f"{number}\n{block}" for number, block in enumerate(blocks, 1))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("talk.TextGrid", grid(text=TWO)),
        ("talk.TextGrid", grid(utterances=TWO).replace("1.5", "15e-1") + " ! a comment, 3"),
        ("talk.txt", '"M","me",0,1.5,"one two"\nM,me,1.5,3,"say ""three"""'),
        ("talk.txt", 'me\tme\t0\t1.5\t1.5\tone two\n7\tme\t0:01.5\t1.5\t0:03.0\t3.0\tsay "three"'),
        ("talk.vtt", "WEBVTT\n\n" + subtitles((0, 1.5, "one<00:00:00.500><c> two</c>"), TWO[1])),
        ("talk.TextGrid", grid(**{"ref@me": TWO[:1], "tx@me": TWO, "ft@me": TWO[1:]})),
        ("talk.TextGrid", grid(segments=TWO[:1], words=TWO)),
        ("talk.en-GB.srt", subtitles(*TWO)),
        ("talk.srt", '1\n0:0:0,0 --> 0:0:1,5\n\none two\n2\n0:0:1,5-->3e0\nsay "three"'),
        ("talk.en.vtt", "WEBVTT\nKind: captions\n\nNOTE\nby me\n\n" + subtitles(*TWO)),
        ("talk.vtt", 'WEBVTT\n\n0:00.0 --> 0:01.5 line:9%\n\none two\n\nb\n1.5 --> 3\nsay "three"'),
        ("talk.txt", 'start\tend\ttext\n0\t1,5\tone two\n1,5\t3\tsay "three"\n3\t4\t\n'),
        (
            "talk.json",
            json.dumps({"segments": [{"start": a, "end": b, "text": x} for a, b, x in TWO]}),
        ),
        ("talk.json", json.dumps({"chunks": [{"timestamp": x[:2], "text": x[2]} for x in TWO]})),
    ],
)
def test_every_form_gives_the_same_cues(name, text, read):
    assert [(u.start, u.end, u.text, u.speaker) for u in read(name, text)] == [
        (*x, "me") for x in TWO
    ]


def test_a_textgrid_that_is_cut_short_anywhere_is_refused(read):
    text = grid(Ann=[(0, 1, "one"), (1, 2, "two")], Bob=[(2, 3, "three")])
    for size in range(1, len(text)):
        (only,) = read("talk.TextGrid", text[:size])
        assert "talk.TextGrid, line " in only.problem


@pytest.mark.parametrize(
    ("name", "text", "place"),
    [
        ("talk.TextGrid", grid(Ann=TWO).replace("9\n2", "9\n1"), "line 15: has more intervals"),
        ("talk.TextGrid", grid(Ann=[(2, 1, "back")]), "line 14: 'back' runs from 2.0 to 1.0"),
        ("talk.srt", subtitles(*TWO).replace("01.500 -->", "01.500 ->"), "line 6"),
        ("talk.srt", subtitles(*TWO) + "\n3\n00:00:03,000 --> 00:", "line 10"),
        ("talk.srt", subtitles(*TWO) + "\n3\n", "line 9: the file is cut short"),
        ("talk.vtt", "WEBVTT\n\nhello\n\n" + subtitles(*TWO), "line 3: 'hello' has no times"),
        ("talk.txt", "A\tAnn\t0\t1\tone\nA\tAnn\t1\t2\ttwo\nthree", "line 3"),
        ("talk.json", '{"segments": [\n{"start": 0', "line 2"),
        ("talk.json", '{"segments": [{"text": "one"}]}', "segment 1"),
    ],
)
def test_or_the_line_is_named(name, text, place, read):
    (only,) = read(name, text)
    assert f"{name}, {place}" in only.problem


@pytest.mark.parametrize("name", ["talk.srt", "talk.vtt"])
def test_what_a_cue_says_is_not_taken_for_times_or_a_number(name, read):
    said = ["from 00:00:01.000 to 00:00:02.000", "room\n42", "7", "route\n66"]
    text = "".join(f"00:0{i}.50 --> 00:0{i}.75\n{x}\n\n" for i, x in enumerate(said))
    assert [(u.start, u.text) for u in read(name, text)] == [
        (i + 0.5, x) for i, x in enumerate(said)
    ]


def test_a_ruby_annotation_is_not_speech(read):
    (only,) = read("talk.vtt", subtitles((0, 1, "<ruby>one<rt>wun</rt></ruby> two")))
    assert only.text == "one two"


def test_only_tiers_of_speech_are_speakers(read):
    three = [*TWO, (3, 4, "four")]
    others = {"Ann notes": TWO, "French": three, "Ann - words": TWO[:1], "phones": TWO[1:]}
    with pytest.warns(
        ja.Notice, match="'Ann' 'Anton', and passed over 'Ann notes' 'French' 'Ann -"
    ):
        found = read("talk.TextGrid", grid(Ann=three, Anton=TWO, **others))
    assert sorted(u.speaker for u in found) == ["Ann"] * 3 + ["Anton"] * 2


@pytest.mark.parametrize("name", ["talk.srt", "talk.vtt"])
@pytest.mark.parametrize(
    ("shown", "said"),
    [
        (["<u>a</u> b c", "a b c", "a <u>b</u> c", "a b <u>c</u>", "<u>c</u> d"], "a b c c d"),
        (["a", "a b", "a b c", "d", "d e"], "a b c d e"),
        (["a b", "a b\nc d", "c d\ne"], "a b c d e"),
        (["no", "no", "no way", "yes"], "no no no way yes"),
        (["- ok?\n- yes", "- yes\n- good", "<i>go</i>", "go"], "- ok?\n- yes - yes\n- good go go"),
    ],
)
def test_words_that_are_shown_again_count_once(name, shown, said, read):
    found = read(name, subtitles(*((i, i + 1, x) for i, x in enumerate(shown))))
    assert " ".join(u.text for u in found) == said and found[-1].end == len(shown)


@pytest.mark.parametrize(
    "names",
    [("INTERVIEWER", "Mary Smith"), ("[SPEAKER_00]", "[SPEAKER_01]"), ("Dr. van Dam (she)", "Q")],
)
def test_labels_give_speakers(names, read, tmp_path):
    lines = [f"{names[0]}: one", "two", f"{names[1]}: at 10:30 he said: go"]
    first, second = (name.strip("[]") for name in names)
    found = read("talk.srt", subtitles(*((i, i + 1, x) for i, x in enumerate(lines))))
    said = [(first, "one"), (first, "two"), (second, "at 10:30 he said: go")]
    assert [(u.speaker, u.text) for u in found] == said
    (whole,) = read("talk.txt", "\n".join(lines))
    assert whole.turns == ((first, "one two"), said[2]) and first not in whole.text


@pytest.mark.parametrize(
    "text",
    [
        "JOHN: one",
        "Chapter One: Rain\nNote: wet",
        "he said: go\nwe said: no",
        "She spoke to\nAnn: go\nand later to\nAnn: stay",
    ],
)
def test_other_colons_name_nobody(text, read):
    (only,) = read("talk.txt", text)
    assert (only.speaker, only.text, only.turns) == ("me", text.replace("\nand", " and"), ())


@pytest.mark.parametrize(
    "form", ["{}  0:03\n{}\n", "[00:00:01] {}: {}", "[{}] 14:02:11\n{}", "{} (00:01):\n{}"]
)
def test_labels_with_time_stamps(form, read):
    turns = ("Mary Smith", "one"), ("Speaker 2", "two"), ("Mary Smith", "three")
    assert read("talk.txt", "\n".join(form.format(*turn) for turn in turns))[0].turns == turns


def test_numbered_speakers_of_two_recordings_are_different_people(tmp_path):
    text = subtitles((0, 1, "SPEAKER_00: one"), (1, 2, "Ann: two"))
    write(tmp_path, {"a.wav": "", "a.srt": text, "b.wav": "", "b.srt": text})
    assert [u.speaker for u in ja.read_corpus(tmp_path)] == [
        "a-SPEAKER_00",
        "Ann",
        "b-SPEAKER_00",
        "Ann",
    ]
