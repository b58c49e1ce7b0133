"""The tokeniser: from a transcript as people write it to its readings, as words of a lexicon."""

import bisect
import enum
import html
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

from . import english
from .labels import LABEL, is_name
from .languages import number_words
from .spelling import is_punctuation, trimmed
from .written import LINE_HYPHEN, PINNED, WrittenToken, written_tokens

if TYPE_CHECKING:
    from .lexicon import Lexicon

Pronunciation = tuple[str, ...]

# Every graph allows silence at both ends and between words, so these say nothing more.
PAUSES = frozenset({"<s>", "</s>", "<sil>"})
APOSTROPHES = str.maketrans(dict.fromkeys("\u2018\u2019\u02bc`\u00b4", "'"))

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_TARGET = r'\(\S+(?: "[^"]*")?\)'  # of a link in Markdown
_BRACKETED = (
    rf"\[[^\[\]]*\](?!{_TARGET})|<[^<>\s][^<>]*>|\{{[^{{}}]*\}}|\(\([^()]*\)\)"
    r"|(?<![\w+])\+\+[^\s+]+\+\+"
)
_MARKUP = (
    r"^[ \t#>]*(?:[#>](?=\s)|\+(?= \D))|(?<= )##+$|[=~]{3,}|(?<!\S)\|(?!\S)"  # Markdown's blocks
    rf"|!\[[^\[\]]*\]{_TARGET}|(?<=\]){_TARGET}"  # its images and links
    r"|(?:>|&gt;){2,}|(?<!-)-+>|<rt>[^<]*|#\d\d:\d\d:\d\d-\d#"  # arrows, ruby, and f4's times
    r"|[\u00b2\u00b3\u00b9\u2070\u2074-\u2079]+|(?<=[.,;])\^\d*"  # raised numbers
)
_ASIDE = r"(?<!\S)(?:\((?:(?!=/)[^()]){1,40}\)|\*[^*\s](?:(?!=/)[^*]){0,40}\*)"
_LABEL = rf"(?:^[ \t-]*|(?<=[.?!\]\"\u201d>-] )|(?<=>))(?:{LABEL})|(?<!\S)[A-Z]+_?\d+:(?!\d)"
# The start of a line, unless the line is a page's number inside a broken word.
_LINE = r"^(?!(?:(?<=[a-z]-\n)|(?<=[a-z]-\n\n))[ -]*\d+[ -]*\n\s*[^\W\d_])"
_OPENING = rf"(?:{_LINE}[ \t]*|(?<=[.,;:?!\"\u201d\u2019)] ))"
_VERSE = rf"{_OPENING}\d{{1,3}}(?::\d{{1,3}})?[.)]?"
_FOOTNOTES = r"\d{1,3}(?:[,\u2013-]\d\d?)*(?=\s|$|[A-Z][a-z])"
# What is hardly ever read aloud.
_PAGE = (
    rf"{_LINE}[ \t\f\u2013\u2014-]*"
    r"(?:(?i:page |p\. ?)?\d{1,4}(?: of \d+| \| Page)?|[ivx]{2,7})"
    r"[ \t\r\u2013\u2014-]*$(?=\s*\S)"  # a page's number
    rf"|{_VERSE}(?! (?i:{english.MONTHS})\b)(?=[^\S\n]*[\"\u201c\u2018]?(?:[A-Z][a-z]|[AIO] ))"
    r"|(?<!\S)\d{1,3}(?=[A-Z][a-z]{2})|(?<=   )\d{1,3}$"  # a verse's, with no space or at the edge
    rf"|(?:(?<=[a-z][.,;:?!\"\u201d\u2019)])|(?<=[a-z][.,?!][\"\u201d\u2019)])){_FOOTNOTES}"
    r"|\(\d+(?::\d\d)+\)|(?<!\S)0\d?:\d\d:\d\d\S*|https?://\S+"  # time stamps and addresses
)
# Numbers that stand where those do, but are more often words.
_NUMBER = rf"(?:{_VERSE}|(?<=[a-z]{{2}})\d{{1,3}}[.,;]?)(?!\S| \d)"
_SPECIAL = re.compile(
    r"(?<![a-zA-Z](?=[a-zA-Z ]))(?:"  # nothing starts within a word, and this is quick to see
    rf"(?P<markup>{_MARKUP})|(?P<label>(?:{_LABEL})(?=\s*\S))|(?P<mark>{_BRACKETED})"
    rf"|(?P<page>{_PAGE})|(?P<pinned>{PINNED.pattern})|(?P<aside>{_ASIDE})|(?P<number>{_NUMBER}))",
    re.MULTILINE,
)
_MARK = re.compile(_BRACKETED)
_SILENT = re.compile(
    r"<(/.*|s|sil|sp|[biu]|font .*|br ?/?)>|.(sil|silence|pause|\^\w+|(p|pg|page)?[\d:.,\s>-]+).",
    re.IGNORECASE,
)
_SOUNDS = re.compile(
    r"\b(laugh|cough|sigh|chuckl|applau|music|nois|breath|sniff|sneez|clears|clap|gasp|groan|giggl"
    r"|inaudible|unintelligible|indistinct|crosstalk|unclear|pause|silence)[a-z]*\W*$|^\W\?+\W$"
    r"|^.clears throat.$",
    re.IGNORECASE,
)
_BARE_PAUSES = {"sil", "sp", "!sil"}
_BARE_MARKS = {"spn", "xxx", "yyy"}
_SPOKEN_PUNCTUATION = "&%@#\u00a7"
_INTEGER = re.compile(r"0|[1-9][0-9]{0,8}")
_OPTIONAL = 4  # tokens in a row that may be left unsaid
_READINGS = 8  # of a phrase that may be left unsaid
_DOUBTFUL = -30.0  # the log probability of a word that is more likely a label or a mark


class Kind(enum.Enum):
    KNOWN = enum.auto()
    UNKNOWN = enum.auto()
    MARK = enum.auto()  # of noise, or of speech that was not understood


class Word(NamedTuple):
    text: str  # a known word in the lexicon's spelling, and any other as written
    kind: Kind = Kind.KNOWN
    derived: Sequence[Pronunciation] = ()  # if they are pinned, or the lexicon has only its stem
    written: WrittenToken = WrittenToken()  # that it came from


class Reading(NamedTuple):
    words: Sequence[Word]
    weight: float = 0.0


Token = Sequence[Reading]  # the likeliest first


class Tokenized(str):
    """A part of a longer text, which keeps the tokens that it had there."""

    tokens: Sequence[Token]

    def __new__(cls, tokens: Sequence[Token]) -> Self:
        text = super().__new__(cls, " ".join(w.text for token in tokens for w in token[0].words))
        text.tokens = tokens
        return text

    def __getnewargs__(self) -> tuple[Sequence[Token]]:  # type: ignore[override]
        return (self.tokens,)


def base_word(word: str) -> str:
    """`word(2)` is a second pronunciation of `word`."""
    return _VARIANT.sub("", word) if word.endswith(")") else word


def _one(word: Word) -> Token:
    return [Reading([word])]


def _mark(text: str) -> Token:
    """A mark of noise is optional, since its sound may have been too faint to hear."""
    return [Reading([]), Reading([Word("_".join(text.split()), Kind.MARK)], _DOUBTFUL / 3)]


def _spelt(readings: Iterable[Sequence[str]], lexicon: "Lexicon") -> list[Reading]:
    """Keep the readings all of whose words the lexicon has, in its own spelling."""
    found = ([lexicon.find(word) for word in reading] for reading in readings)
    return [Reading([Word(word or "") for word in words]) for words in found if all(words)]


def _is_symbol(letter: str) -> bool:
    return letter in _SPOKEN_PUNCTUATION or unicodedata.category(letter)[0] == "S"


def _split(text: str, keep: str) -> list[str]:
    """Cut text at any punctuation that is not in `keep`."""
    marks = (c for c in set(text) if c not in keep and is_punctuation(c) and not _is_symbol(c))
    return text.translate({ord(mark): " " for mark in marks}).split()


def _aloud(text: str, lexicon: "Lexicon") -> Token:
    """Read a numeral or a symbol. If the lexicon can say no reading, it is an unknown word."""
    if found := lexicon.find(text):
        return _one(Word(found))
    readings = _spelt(english.readings(text), lexicon) if lexicon.is_english else []
    return readings or _one(Word(text.replace(" ", "_"), Kind.UNKNOWN))


def _foreign_number(digits: str, lexicon: "Lexicon", language: str) -> Token:
    """Other languages inflect their numbers, so an unknown word competes with the plain reading."""
    readings = _spelt([number_words(int(digits), language=language).split()], lexicon)
    return [*readings, Reading([Word(digits, Kind.UNKNOWN)], _DOUBTFUL / 3 if readings else 0.0)]


def _derived(text: str, lexicon: "Lexicon") -> list[Word] | None:
    """Return the words that `text` is another form of, such as a possessive, or else None."""
    visible = "".join(c for c in text if c.isprintable())
    forms = [unicodedata.normalize("NFKC", visible).strip("'")]
    if lexicon.is_english:
        letters = unicodedata.normalize("NFD", forms[0])
        forms.append("".join(c for c in letters if not unicodedata.combining(c)))
    if not forms[0]:
        return []
    if found := lexicon.find(forms[0]) or lexicon.find(forms[-1]):
        return [Word(found)]
    before, mark, after = forms[-1].rpartition("'")
    if lexicon.is_english and after.lower() == "s" and (stem := lexicon.find(before)):
        stems = lexicon.entries[stem]
        endings = lexicon.entries.get(lexicon.find("'s") or "", ())
        listed = [phones + ending for phones in stems for ending in endings]
        if derived := [*filter(None, map(english.possessive, stems))] or listed:
            return [Word(stem + ("'S" if stem.isupper() else "'s"), derived=derived)]
    for first, second in (before + mark, after), (before, mark + after):  # l'eau, and he'll
        if mark and (left := lexicon.find(first)) and (right := lexicon.find(second)):
            return [Word(left), Word(right)]
    if mark and (left := lexicon.find(before + mark)):
        return [Word(left), Word(after, Kind.UNKNOWN)]
    return None


def _letters(
    text: str, lexicon: "Lexicon", keep: Sequence[str] = ("'-._", "'-_", "'")
) -> Iterator[Token]:
    """Give up punctuation in stages, since a lexicon may list `a.m.`, `x-ray` or `'em`."""

    def is_symbol(letter: str) -> bool:
        return _is_symbol(letter) and letter not in lexicon.letters

    if found := lexicon.find(text) or (lexicon.letters and trimmed(text, lexicon.find)):
        yield _one(Word(found))
    elif keep:
        for part in _split(text, keep[0] + lexicon.letters):
            yield from _letters(part, lexicon, keep[1:])
    elif any(map(is_symbol, text)):
        for symbols, run in itertools.groupby(text, is_symbol):
            if symbols:
                yield from (_aloud(symbol, lexicon) for symbol in run)
            else:
                yield from _letters("".join(run), lexicon, ())
    elif (words := _derived(text, lexicon)) is not None:
        yield from map(_one, words)
    elif text.lower() in _BARE_MARKS:
        yield _mark(text)
    elif not all(map(is_punctuation, text)):
        yield _one(Word(text.strip("'"), Kind.UNKNOWN))


def _plain(text: str, lexicon: "Lexicon") -> Iterator[Token]:
    """Tokenise text that has no marks or labels."""
    text = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), text)
    text = unicodedata.normalize("NFC", text).translate(APOSTROPHES)
    text = re.sub(r"([$\u00a3\u20ac]) ?([\d.,]+) ?", r"\1\2", text)
    foreign = None if lexicon.is_english else lexicon.language
    for token in map(base_word, text.split()):
        bare = token.strip(".,;:!?\"'()")
        found = lexicon.find(token) or lexicon.find(bare)
        if token.lower() in _BARE_PAUSES:
            if found:
                yield _or_nothing([_one(Word(found))], likely=False)
        elif foreign and _INTEGER.fullmatch(bare) and not found:
            yield _foreign_number(bare, lexicon, foreign)
        elif found or not lexicon.is_english:
            yield from _letters(token, lexicon)
        else:
            reached = 0
            for numeral in english.NUMERAL.finditer(token):
                between = token[reached : numeral.start()]
                if reached and between in ("-", "\u2013") and (to := lexicon.find("to")):
                    yield [Reading([]), Reading([Word(to)])]
                yield from _letters(between, lexicon)
                yield _aloud(numeral[0], lexicon)
                reached = numeral.end()
            yield from _letters(token[reached:], lexicon)


def _weighted(readings: Iterable[Reading], weight: float) -> list[Reading]:
    return [Reading(words, own + weight) for words, own in readings]


def _unbroken(text: str, lexicon: "Lexicon") -> list[Token]:
    """A hyphen at the end of a line stays only if it gives fewer unknown words, or fewer words."""

    def cost(tokens: list[Token]) -> tuple[int, int]:
        kinds = [word.kind for token in tokens for word in token[0].words]
        return kinds.count(Kind.UNKNOWN), len(kinds)

    forms = dict.fromkeys(LINE_HYPHEN.sub(hyphen, text) for hyphen in ("", "-"))
    return min((list(_plain(form, lexicon)) for form in forms), key=cost)


def _ordinal(match: re.Match[str], lexicon: "Lexicon") -> Token:
    """Read a Roman numeral or a day of the month. `I` and `CD` are more likely words."""
    numeral = match["roman"] or match["day"]
    usual = [x for token in _plain(numeral, lexicon) for x in token]
    readings = _spelt(english.ordinal_readings(match), lexicon)
    weight = _DOUBTFUL if match["roman"] else 0.0
    if lexicon.find(numeral) or not readings:
        return usual + _weighted(readings, weight)
    return readings + _weighted(usual, weight)


def _or_nothing(tokens: Sequence[Token], likely: bool) -> Token:
    """Make one token that is these words or nothing, as the audio says."""
    ways = itertools.islice(itertools.product(*tokens), _READINGS)
    said = [Reading([w for x in way for w in x.words], sum(x.weight for x in way)) for way in ways]
    if likely:
        return [*said, Reading([], _DOUBTFUL / 3)]
    return [Reading([]), *_weighted(said, _DOUBTFUL)]


def _from(written: WrittenToken, token: Token) -> Token:
    return [Reading([Word(*x[:-1], written) for x in words], weight) for words, weight in token]


class _Text:
    """A transcript, and the written tokens that its words come from."""

    def __init__(self, text: str, lexicon: "Lexicon", utterance: str) -> None:
        self.text = text
        self.lexicon = lexicon
        self.written = list(written_tokens(text, lexicon.find, utterance))
        self.stops = [token.stop for token in self.written]

    def between(self, start: int, stop: int) -> list[WrittenToken]:
        first = bisect.bisect(self.stops, start)
        return self.written[first : bisect.bisect_left(self.stops, stop) + 1]

    def plain(self, start: int, stop: int) -> Iterator[Token]:
        lexicon = self.lexicon
        for written in self.between(start, stop):
            first = max(start, written.offset)
            part = self.text[first : min(stop, written.stop)]
            if part and lexicon.is_english and (match := english.ORDINAL.match(self.text, first)):
                yield _from(written, _ordinal(match, lexicon))
                part = part[len(match[0]) :]
            if part.lower() not in _BARE_PAUSES and (found := lexicon.find(part)):  # the usual case
                yield _one(Word(found, written=written))
            else:
                yield from (_from(written, token) for token in _unbroken(part, lexicon))

    def special(self, match: re.Match[str]) -> Iterator[Token]:
        text = match[0]
        kind = match.lastgroup
        is_sound = kind == "aside" and len(text.split()) < 3 and _SOUNDS.search(text)
        if kind == "mark" or is_sound:
            found = self.lexicon.find(text)
            if text.lower() not in PAUSES and (found or not _SILENT.fullmatch(text)):
                token = _one(Word(found)) if found else _mark(text)
                yield _from(self.between(*match.span())[0], token)
        elif kind == "pinned":
            word = trimmed(match["word"], self.lexicon.find) or match["word"]
            pinned = Word(word, derived=[tuple(match["phones"].split())])
            yield _from(self.between(*match.span())[0], _one(pinned))
        elif kind != "markup":
            likely = kind != "page" and not (kind == "label" and is_name(text))
            yield _or_nothing(list(self.plain(*match.span())), likely)

    def tokens(self) -> Iterator[Token]:
        lexicon = self.lexicon
        reached = 0
        is_prose = any(map(str.isalpha, self.text))  # in a list of numbers, none is a page's
        for match in _SPECIAL.finditer(self.text):
            # A lexicon may list words such as `mp3`, and Switchboard's cut-off `th[e]-`.
            word = base_word(self.between(*match.span())[0].text.rstrip(".,;?!"))
            in_word = match[0].rstrip(".,;") in word and word.lower() not in PAUSES
            if (in_word and lexicon.find(word)) or not (is_prose or match.lastgroup == "mark"):
                continue
            if match.lastgroup == "label" and ":" in lexicon.letters and not match[0].isupper():
                continue
            yield from self.plain(reached, match.start())
            yield from self.special(match)
            reached = match.end()
        yield from self.plain(reached, len(self.text))


def _is_mark(token: Token) -> bool:
    """Tell whether a token is a mark of noise, which the lexicon may or may not list."""
    words = token[-1].words
    return len(words) == 1 and (words[0].kind is Kind.MARK or bool(_MARK.fullmatch(words[0].text)))


def is_optional(token: Token) -> bool:
    return not all(reading.words for reading in token)


def _collapsed(tokens: Sequence[Token]) -> Iterator[Token]:
    """A repeated mark is one sound, and a run of optional tokens would make a huge graph."""
    optional = 0
    last = None
    for token in tokens:
        said = [word.text for word in token[-1].words]
        if said == last and _is_mark(token):
            continue
        optional = optional + 1 if is_optional(token) else 0
        last = said
        if optional <= _OPTIONAL:
            yield token
        elif token[0].words:
            yield token[:1]


def read_text(text: str, lexicon: "Lexicon", utterance: str = "") -> list[Token]:
    """Return a token for each stretch of `text`, which lists the readings of that stretch."""
    if isinstance(text, Tokenized):
        return list(text.tokens)
    tokens = _Text(text, lexicon, utterance).tokens()
    return list(_collapsed([token for token in tokens if any(x.words for x in token)]))
