"""The files of ELAN, CLAN and Word, and Markdown. Each library is imported when it is needed."""

import html
import io
import re
from pathlib import Path

from ..text import parsing, read_bytes
from .cue import Cue
from .textgrid import Tier

_FRONT_MATTER = re.compile(r"\A---\n\w+:.*?\n---\n", re.DOTALL)
_CODE_AND_TAGS = re.compile(r"<(pre|rt|script|style)\b.*?</\1>|<!--.*?-->|<[^<>]*>", re.DOTALL)
_SHOWN_RUNS = ".//w:r[not(ancestor::w:txbxContent or ancestor::w:moveFrom or ancestor::w:rt)]"
_CHAT_SOUND = re.compile(r"&=(\S+)|\b(www)\b")
_CHAT_PROSODY = re.compile(r"[:^\u2190-\u22ff]|(?<!\w)\+[^\w\s.?!]*")


def read_markdown(text: str) -> str:
    from markdown_it import MarkdownIt

    # Indented lines are more often verse than code.
    parser = MarkdownIt().enable(["table", "strikethrough"]).disable("code")
    page = parser.render(_FRONT_MATTER.sub("", text))
    return html.unescape(_CODE_AND_TAGS.sub("", re.sub("<[hp]", r"\n\g<0>", page)))


def read_word(path: Path) -> str:
    """The paragraphs of the body and its tables, with tracked changes accepted."""
    import docx

    with parsing(path, "not a Word document", Exception):
        paragraphs = docx.Document(io.BytesIO(read_bytes(path))).element.xpath(".//w:p")
    return "\n\n".join("".join(run.text for run in x.xpath(_SHOWN_RUNS)) for x in paragraphs)


def read_elan(text: str) -> list[Tier]:
    """Dependent tiers are left out, except below Toolbox's `ref`, which only numbers sentences."""
    from rustling.elan import ELAN

    tiers = []
    for name, tier in ELAN.from_strs([text]).tiers()[0].items():
        speaker = tier.participant or None
        if not tier.parent_id or tier.parent_id.startswith("ref"):
            timed = ((x.start_time or 0, x.end_time or 0, x.value) for x in tier.annotations)
            cues = [Cue(a / 1000, b / 1000, text, speaker) for a, b, text in timed if text]
            tiers.append(Tier(name, cues))
    return tiers


def read_chat(text: str) -> list[Cue]:
    """The main tiers as they sound, without codes. A line with no times has 0 for both."""
    from rustling.chat import CHAT

    cues = []
    for line in CHAT.from_strs([text], strict=False, mor_tier=None).utterances():
        start, end = line.time_marks or (0, 0)
        words = _CHAT_PROSODY.sub("", line.audible or "").replace("+", " ")
        words = _CHAT_SOUND.sub(r"[\1\2]", words)
        if line.participant:
            cues.append(Cue(start / 1000, end / 1000, words, line.participant))
    return cues
