"""Timed transcripts are read whole or refused by line, and labels name speakers."""

import json

import docx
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


def elan(*tiers):
    """Each tier is its name, its participant, its parent and its cues."""
    slots = (f'<TIME_SLOT TIME_SLOT_ID="t{x}" TIME_VALUE="{x * 500}"/>' for x in range(9))
    parts = ['<ANNOTATION_DOCUMENT VERSION="3.0"><TIME_ORDER>', *slots, "</TIME_ORDER>"]
    for name, who, parent, cues in tiers:
        below = f'PARENT_REF="{parent}"' if parent else ""
        parts.append(f'<TIER LINGUISTIC_TYPE_REF="x" TIER_ID="{name}" PARTICIPANT="{who}" {below}>')
        parts += (
            f'<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="{name}{a}" '
            f'TIME_SLOT_REF1="t{2 * a:g}" TIME_SLOT_REF2="t{2 * b:g}">'
            f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION>"
            for a, b, text in cues
        )
        parts.append("</TIER>")
    return "".join([*parts, "</ANNOTATION_DOCUMENT>"])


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
        ("talk.txt", subtitles(*TWO)),
        ("talk.txt", "WEBVTT\n\n" + subtitles(*TWO)),
        ("talk.tsv", 'start\tend\ttext\n0\t1500\tone two\n1500\t3000\tsay "three"'),
        ("talk.tsv", 'text\tend\tstart\none two\t1.5\t0\nsay "three"\t3\t1.5\nTotal\t4.5\t1.5'),
        (
            "talk.txt",
            'me\t0:00\t0\t0:01.5\t1500\tone two\nme\t0:01.5\t1500\t0:03\t3000\tsay "three"',
        ),
        ("talk.csv", 'start,end,text\n0,1500,"one two"\n1500,3000,"say ""three"""'),
        ("talk.tsv", 'Start\tEnd\tSpeaker\tText\n0\t1.5\tme\tone two\n1.5\t3\tme\tsay "three"'),
        ("talk.txt", 'M\tme\t0\t1.5\tone two\tquiet\nM\tme\t1.5\t3\tsay "three"\ta door slams'),
        (
            "talk.txt",
            'tx\tme\t0\t1500\t1500\tone two\ntx\tme\t1500\t3000\t1500\tsay "three"\n'
            "translation\tme\t0\t1500\t1500\tun deux",
        ),
        (
            "talk.txt",
            '"#file:///talk.wav -- offset: 0"\nme\t0\t1500\t1500\tone two\n'
            'me\t1500\t3000\t1500\tsay "three"\nme\t3000\t3100\t100\t\n',
        ),
        (
            "talk.txt",
            "Begin Time - msec\tEnd Time - msec\tnotes\tme\n0\t1500\t\tone two\n"
            '0\t900\tquiet\t\n1500\t3000\t\tsay "three"',
        ),
        ("talk.csv", 'id,start_ms,end_ms,text\n1,0,1500,one two\n2,1500,3000,say "three"'),
        ("talk.md", '|start|end|text|\n|-|-|-|\n|0|1.5|one two|\n|1.5|3|say "three"|'),
        ("talk.eaf", elan(("referee", "me", None, TWO), ("French", "me", "referee", TWO[:1]))),
        (
            "talk.eaf",
            elan(("A-segnum-en", "me", None, TWO[:1]), ("A-txt-en", "me", "A-segnum-en", TWO)),
        ),
        ("talk.eaf", elan(("ref@me", "", None, TWO[:1]), ("tx@me", "", "ref@me", TWO))),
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
        ("talk.eaf", elan(("A", "me", None, TWO))[:-60], ""),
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
    (only,) = read("talk.vtt", subtitles((0, 1, "<ruby>one<rt><b>wun</b></rt></ruby> two")))
    assert only.text == "one two"


def test_half_an_emoji_in_json_can_still_be_written(read):
    (only,) = read("talk.json", json.dumps([{"start": 0, "end": 1, "text": "one \ud83d"}]))
    assert only.text == "one ?"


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
    said = list(zip((first, first, second), lines, strict=True))
    assert [(u.speaker, u.text) for u in found] == said
    (whole,) = read("talk.txt", "\n".join(lines))
    assert whole.turns == ((first, "\n".join(lines[:2])), said[2])


@pytest.mark.parametrize(
    "text",
    [
        "JOHN: one",
        "*Ann:\tat 10:30 (softly)",
        "Chapter One: Rain\nNote: wet",
        "he said: go\nwe said: no",
        "She spoke to\nAnn: go\nand later to\nAnn: stay",
    ],
)
def test_other_colons_name_nobody(text, read):
    (only,) = read("talk.txt", text)
    assert (only.speaker, only.text, only.turns) == ("me", text, ())


@pytest.mark.parametrize(
    "form",
    [
        "{0}  {1}\n{2}\n",
        "{0} {1}\n{2}",
        "[00:0{1}] {0}: {2}",
        "[{0}] 00:0{1}\n{2}",
        "{0} ({1}):\n{2}",
        "**{0}** [{1}] {2}",
        "{0}: ({1}) {2}",
        "{0}   {1} {2}",
        "{0}:\t{1}\t{2}",
        "00:0{1} {0}\n\n{2}",
        "00;0{1};12 - 00;09;00;00\n{0}\n{2}\n",
        "0:{1}.0 --> 0:9:0.0\n{0}\n{2}",
    ],
)
def test_times_beside_a_speakers_name(form, read):
    turns = ("Mary Smith", "0:03", "one"), ("Speaker 2", "1:05", "two")
    found = read("talk.txt", "\n".join(form.format(*turn) for turn in turns))
    assert [(u.speaker, u.start, u.text.rpartition(": ")[2]) for u in found] == [
        ("Mary Smith", 3, "one"),
        ("Speaker 2", 65, "two"),
    ]
    assert [u.end for u in found] == ([540, 540] if "-->" in form else [65, None])


@pytest.mark.parametrize("said", [["ONE\nTWO", "SO\nIT GOES"], ["Rain\nfell", "and then\nsnow"]])
def test_other_first_lines_are_speech(said, read):
    found = read("talk.txt", subtitles(*((i, i + 1, x) for i, x in enumerate(said))))
    assert [(u.speaker, u.text) for u in found] == [("me", x) for x in said]


def test_otters_own_lines_are_not_cues(read):
    text = "Length: 45:06\n\nann  0:00\none\n\nBob  0:03\ntwo\n\nTranscribed by https://otter.ai"
    said = [(u.speaker, u.text) for u in read("talk.txt", text) if u.end != 0]
    assert said == [("ann", "one"), ("Bob", "two")]


@pytest.mark.parametrize(
    "text",
    [
        "0:00\none\n0:03\n2 more",
        "0:00 one\n0:03 2 more",
        "0:00\n0 seconds\none\n0:03\n3 seconds\n2 more",
        "1\n\n00:00:00,000 --> 00:00:03,000\n\none\n\n2\n\n00:00:03,000 --> 00:00:05,000\n\n2 more",
        "0:000 secondsone\n0:033 seconds2 more",
        "[00:00.000 --> 00:03.000]  one\n[00:03.000 --> 00:05.000]  2 more",
        "0:00:00.000,0:00:03.000\none\n\n0:00:03.000,0:00:05.000\n2 more",
    ],
)
def test_times_at_the_starts_of_lines(text, read):
    assert [(u.start, u.text) for u in read("talk.txt", text)] == [(0, "one"), (3, "2 more")]


@pytest.mark.parametrize(
    "text", ["10:30", "0:30", "9:00 we woke\n10:30 we ate", "John 3:16\nso\nMark 1:15\nthe time"]
)
def test_other_times_are_words(text, read):
    assert [u.text for u in read("talk.txt", text)] == [text]


@pytest.mark.parametrize("name", ["talk.cha", "talk.txt"])
@pytest.mark.parametrize("first", [0, 1])
def test_chat_is_read_as_it_sounds(name, first, read):
    lines = [
        "@UTF8\n@Begin\n@Participants:\tMOT Mother, CHI Child",
        "*MOT:\t&-um <I want> [//] I wanna [: want to] 0go (.) ice+cream +... \x150_1500\x15",
        "%com:\tshe points",
        "*CHI:\tno: &*MOT:mhm &=laughs\n\tdog@c [* s] ! [+ bch] \x151500_3000\x15\n@End",
    ][first:]
    said = [("MOT", "um I want I wanna ice cream ..."), ("CHI", "no [laughs] dog !")]
    found = read(name, "\n".join(lines))
    assert [(u.speaker, u.text) for u in found] == said and [u.end for u in found] == [1.5, 3]
    (whole,) = read(name, "\n".join(lines).replace("\x150_1500\x15", ""))
    assert whole.turns == tuple(said)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("file:///C:/talk.eaf\nMonday, March 4, 2024 10:12 AM\n\nAnn    one\n\nBob    two", 1),
        (
            "Ann one\nTC  00:00:00.000 - 00:00:01.500\n\nBob two\nTC  00:00:01.500 - 00:00:03.000",
            2,
        ),
        ("1  Ann  one\n2  TC   0.000 - 1.500\n\n3  Bob  two\n4  TC   1.500 - 3.000", 2),
        ("Ann\tone\n\ttwo\n\t00:00:00.000 - 00:00:01.500\n", 3),
    ],
)
def test_elans_traditional_transcript_is_refused_with_the_way_on(text, line, read):
    (only,) = read("talk.txt", text)
    assert f"talk.txt, line {line}: this is ELAN's" in only.problem and ".eaf" in only.problem


def test_markdown_is_read_as_it_is_shown(read):
    text = "---\ntitle: no\n---\n# One\n> *two* [three][a] ![no](x.png) `a<b`\n\n```\nno\n```\n"
    (only,) = read(
        "talk.md", text + "- R&D<!-- no --> ~~no~~\n\n[^1]: not this\n\n[a]: https://example.org"
    )
    assert only.text.split() == ["One", "two", "three", "a<b", "R&D"]


def test_a_word_document_with_a_table_and_a_tracked_change(read, tmp_path):
    (only,) = read("talk.docx", "PK")
    assert "talk.docx: not a Word document" in only.problem
    document = docx.Document()
    document.sections[0].header.add_paragraph("Draft")
    run = document.add_paragraph("ANN: one ").add_run("two").element
    run.addnext(insertion := docx.oxml.OxmlElement("w:ins"))
    insertion.append(run)
    name, words = document.add_table(1, 2).rows[0].cells
    name.text = "BOB"
    words.text = "three four"
    document.save(tmp_path / "me/talk.docx")
    assert ja.read_corpus(tmp_path)[0].turns == (
        ("ANN", "ANN: one two"),
        ("BOB", "BOB\tthree four"),
    )


def test_numbered_speakers_of_two_recordings_are_different_people(tmp_path):
    text = subtitles((0, 1, "SPEAKER_00: one"), (1, 2, "Ann: two"))
    write(tmp_path, {"a.wav": "", "a.srt": text, "b.wav": "", "b.srt": text})
    assert [u.speaker for u in ja.read_corpus(tmp_path)] == [
        "a-SPEAKER_00",
        "Ann",
        "b-SPEAKER_00",
        "Ann",
    ]
