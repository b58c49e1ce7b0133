"""The files of ELAN, CLAN and Word, and Markdown. Each library is imported when it is needed."""

import html
import io
import re
from pathlib import Path

from ..text import parsing, read_bytes
from .cue import Cue
from .textgrid import Tier

_FRONT_MATTER_AND_NOTES = re.compile(r"(?m)\A---\n\w+:(?s:.*?)\n---\n|^\[\^\S+\]:.*(\n[ \t]+.*)*")
_CODE_AND_TAGS = re.compile(r"<(pre|rt|s|script|style)\b.*?</\1>|<!--.*?-->|<[^<>]*>", re.DOTALL)
_SHOWN_RUNS = ".//w:r[not(ancestor::w:txbxContent or ancestor::w:moveFrom or ancestor::w:rt)]"
_NEXT_CELL = "parent::w:tc/following-sibling::w:tc"
_CHAT_EVENT = re.compile(r"&[*{}]\S+")  # another's word, and the ends of a long sound
_CHAT_SOUND = re.compile(r"&=(\S+)|\b(www)\b")
_CHAT_PROSODY = re.compile(r"\d+_\d+|[:^\u00b0\u2022\u2190-\u22ff]|(?<!\w)\+[^\w\s.?!]*")


def read_markdown(text: str) -> str:
    from markdown_it import MarkdownIt

    # Indented lines are more often verse than code.
    parser = MarkdownIt().enable(["table", "strikethrough"]).disable("code")
    page = parser.render(_FRONT_MATTER_AND_NOTES.sub("", text))
    page = re.sub("<[hp]", r"\n\g<0>", page)
    page = re.sub(r"(?<=</t[dh]>)\n<t[dh]", "\t<td", page)
    return html.unescape(_CODE_AND_TAGS.sub("", page))


def read_word(path: Path) -> str:
    """The paragraphs of the body and its tables, with tracked changes accepted."""
    import docx

    with parsing(path, "not a Word document", Exception):
        paragraphs = docx.Document(io.BytesIO(read_bytes(path))).element.xpath(".//w:p")
    parts = list[str]()
    for paragraph in paragraphs:
        parts += (run.text for run in paragraph.xpath(_SHOWN_RUNS))
        parts.append("\t" if paragraph.xpath(_NEXT_CELL) else "\n\n")
    return "".join(parts)


def read_elan(text: str) -> list[Tier]:
    """Dependent tiers are left out, except below Toolbox's and FLEx's numbers of sentences."""
    from rustling.elan import ELAN

    tiers = []
    for name, tier in ELAN.from_strs([text]).tiers()[0].items():
        speaker = tier.participant or None
        if not tier.parent_id or re.match(r"ref(?![a-z])|.*-segnum-", tier.parent_id):
            timed = ((x.start_time or 0, x.end_time or 0, x.value) for x in tier.annotations)
            cues = [Cue(a / 1000, b / 1000, text, speaker) for a, b, text in timed if text]
            tiers.append(Tier(name, cues))
    return tiers


def read_chat(text: str) -> list[Cue]:
    """The main tiers as they sound, without codes. A line with no times has 0 for both."""
    from rustling.chat import CHAT

    text = _CHAT_EVENT.sub("", text)
    cues = []
    for line in CHAT.from_strs([text], strict=False, mor_tier=None).utterances():
        start, end = line.time_marks or (0, 0)
        words = _CHAT_PROSODY.sub("", line.audible or "").replace("+", " ")
        words = _CHAT_SOUND.sub(r"[\1\2]", words)
        if line.participant:
            cues.append(Cue(start / 1000, end / 1000, words, line.participant))
    return cues
