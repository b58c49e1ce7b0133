"""The tokeniser: from a transcript as people write it to its readings, as words of a lexicon."""

import enum
import html
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

from . import english
from .languages import number_words
from .spelling import UNSPACED, is_punctuation, segmented, trimmed

if TYPE_CHECKING:
    from .lexicon import Lexicon

Pronunciation = tuple[str, ...]

# Every graph allows silence at both ends and between words, so these say nothing more.
PAUSES = frozenset({"<s>", "</s>", "<sil>"})
APOSTROPHES = str.maketrans(dict.fromkeys("\u2018\u2019\u02bc`\u00b4", "'"))

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_BRACKETED = r"\[[^\[\]]*\]|<[^<>\s][^<>]*>|\{[^{}]*\}|\(\([^()]*\)\)|(?<![\w+])\+\+[^\s+]+\+\+"
_ASIDE = r"(?<!\S)(?:\([^()]{1,40}\)|\*[^*\s][^*]{0,40}\*)"
_NAME = r"[^\W\d_][\w.'-]*"
_OPENING = r"(?:^|(?<=[.?!\]\"\u201d] )|(?<=\n))"
_TITLE = r"(?i:mrs?|ms|dr|prof|st|sen|rep|gov|rev|hon|sgt|capt|lt|gen|col|det)\.|(?:[^\W\d_]\.)+"
_BEFORE = rf"(?:{_NAME}(?<!\.)|{_TITLE}|\d+) "  # any other full stop ends the sentence before
_LABEL = rf"{_OPENING}(?!\d)(?:{_BEFORE}){{0,2}}(?:{_NAME}|\d+) ?:(?!\d)|(?<!\S)[A-Z]+_?\d+:(?!\d)"
_SPECIAL = re.compile(rf"(?P<mark>{_BRACKETED})|(?P<aside>{_ASIDE})|(?P<label>{_LABEL})")
_MARK = re.compile(_BRACKETED)
_SILENT = re.compile(
    r"<(/.*|s|sil|sp|[biu]|font .*|br ?/?)>|.(sil|silence|pause|[\d:.,\s>-]+).", re.I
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
_DOUBTFUL = -30.0  # the log probability of a word that is more likely a label or a mark


class Kind(enum.Enum):
    KNOWN = enum.auto()
    UNKNOWN = enum.auto()
    MARK = enum.auto()  # of noise, or of speech that was not understood


class Word(NamedTuple):
    text: str  # a known word in the lexicon's spelling, and any other as written
    kind: Kind = Kind.KNOWN
    derived: Sequence[Pronunciation] = ()  # of a known word that the lexicon does not list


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
    visible = "".join(c for c in text if unicodedata.category(c) != "Cf")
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


def _letters(text: str, lexicon: "Lexicon", keep: Sequence[str]) -> Iterator[Token]:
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
    elif UNSPACED.search(text):
        for part in segmented(text, lexicon.find):
            found = lexicon.find(part)
            yield _one(Word(found) if found else Word(part, Kind.UNKNOWN))
    elif not all(map(is_punctuation, text)):
        yield _one(Word(text.strip("'"), Kind.UNKNOWN))


def _plain(text: str, lexicon: "Lexicon") -> Iterator[Token]:
    """Tokenise text that has no marks or labels."""
    stages = "'-._", "'-_", "'"
    foreign = None if lexicon.is_english else lexicon.language
    text = re.sub(r"(?<=[$\u00a3\u20ac]) (?=\d)", "", text)
    text = re.sub(
        r"([$\u00a3\u20ac][\d.,]+) (?=(thousand|[mbt]r?illion)\b)", r"\1", text, flags=re.I
    )
    for token in map(base_word, text.split()):
        found = lexicon.find(token)
        bare = token.strip(".,;:!?\"'()")
        if token.lower() in _BARE_PAUSES:
            if found:
                yield [Reading([]), Reading([Word(found)], _DOUBTFUL)]
        elif found:
            yield _one(Word(found))
        elif foreign and _INTEGER.fullmatch(bare) and not lexicon.find(bare):
            yield _foreign_number(bare, lexicon, foreign)
        elif not lexicon.is_english or lexicon.find(bare):
            yield from _letters(token, lexicon, stages)
        else:
            reached = 0
            for numeral in english.NUMERAL.finditer(token):
                between = token[reached : numeral.start()]
                if reached and between in ("-", "\u2013") and (to := lexicon.find("to")):
                    yield [Reading([]), Reading([Word(to)])]
                yield from _letters(between, lexicon, stages)
                yield _aloud(numeral[0], lexicon)
                reached = numeral.end()
            yield from _letters(token[reached:], lexicon, stages)


def _special(match: re.Match[str], lexicon: "Lexicon") -> Iterator[Token]:
    text = match[0]
    if text.lower() in PAUSES:
        return
    if found := lexicon.find(text):
        yield _one(Word(found))
    elif match.lastgroup == "mark":
        if not _SILENT.fullmatch(text):
            yield _mark(text)
    elif match.lastgroup == "aside" and len(text.split()) < 3 and _SOUNDS.search(text):
        yield _mark(text)
    else:
        yield from _unless_unspoken(match, lexicon)


def _unless_unspoken(match: re.Match[str], lexicon: "Lexicon") -> Iterator[Token]:
    """`John:` and `(softly)` are words or not, as the audio says."""
    text = match[0]
    label = match.lastgroup == "label"
    tokens = list(_plain(text, lexicon))
    words = [word for token in tokens for word in token[0].words]
    if label and all(name[0].isupper() or name[0] in "0123456789:" for name in text.split()):
        shouted = text.isupper() and len(text) > 2 and not match.string.isupper()
        if not shouted and all(word.kind is Kind.KNOWN for word in words):
            yield [Reading(words, _DOUBTFUL), Reading([])]
    elif not label and len(tokens) < 3 and all(len(token) == 1 for token in tokens):
        yield [Reading(words), Reading([])]
    else:
        yield from tokens


def _is_mark(token: Token) -> bool:
    """Tell whether a token is a mark of noise, which the lexicon may or may not list."""
    words = token[-1].words
    return len(words) == 1 and (words[0].kind is Kind.MARK or bool(_MARK.fullmatch(words[0].text)))


def _collapsed(tokens: Sequence[Token]) -> Iterator[Token]:
    """A repeated mark is one sound, and a run of optional tokens would make a huge graph."""
    optional = 0
    last = None
    for token in tokens:
        if token == last and _is_mark(token):
            continue
        optional = 0 if all(reading.words for reading in token) else optional + 1
        last = token
        if optional <= _OPTIONAL:
            yield token
        elif token[0].words:
            yield token[:1]


def read_text(text: str, lexicon: "Lexicon") -> list[Token]:
    """Return a token for each stretch of `text`, which lists the readings of that stretch."""
    if isinstance(text, Tokenized):
        return list(text.tokens)
    text = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), text)
    text = unicodedata.normalize("NFC", text).translate(APOSTROPHES)
    text = re.sub(">>+ *", "\n", text).strip()
    padded = f"{text} "
    tokens = []
    reached = 0
    for match in _SPECIAL.finditer(text):
        if match.lastgroup == "label" and ":" in lexicon.letters and not match[0].isupper():
            continue
        # A lexicon may list words with brackets in them, as Switchboard's cut-off `th[e]-`.
        start = padded.rfind(" ", 0, match.start()) + 1
        stop = padded.find(" ", match.end())
        in_word = (start, stop) != match.span() and lexicon.find(base_word(text[start:stop]))
        if match.lastgroup == "label" or not in_word:
            tokens += [*_plain(text[reached : match.start()], lexicon), *_special(match, lexicon)]
            reached = match.end()
    tokens += _plain(text[reached:], lexicon)
    return list(_collapsed([token for token in tokens if any(x.words for x in token)]))
