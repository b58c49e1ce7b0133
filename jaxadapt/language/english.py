"""The readings of numerals and symbols in English, and the pronunciation of its possessives."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator

from .languages import number_words

_ARPABET = (
    "AA AE AH AO AW AX AY EH ER EY IH IY OW OY UH UW AXR EA IA IX OH UA UX "
    "B CH D DH DX F G HH JH K L M N NG P R S SH T TH V W Y Z ZH"
)
SYMBOLS = {
    "&": ["and"],
    "%": ["percent", "per cent"],
    "@": ["at"],
    "+": ["plus"],
    "=": ["equals", "is"],
    "#": ["number", "hash", "pound"],
    "\u00b0": ["degrees", "degree"],
    "\u00d7": ["times", "by"],
    "\u00f7": ["divided by"],
    "\u00a7": ["section"],
    "\u2212": ["minus"],
    "\u00a2": ["cents", "cent"],
    "$": ["dollars", "dollar"],
    "\u00a3": ["pounds", "pound"],
    "\u20ac": ["euros", "euro"],
}
_CENTS = {"$": ["cents", "cent"], "\u00a3": ["pence", "penny"], "\u20ac": ["cents", "cent"]}
_SCALES = {"k": "thousand", "m": "million", "bn": "billion"}
_WHOLE = r"(?:[0-9]{1,3}(?:,[0-9]{3})+(?![0-9])|[0-9]+)"
_NUMBER = rf"(?:{_WHOLE}(?:\.[0-9]+)?|(?<![\w.])\.[0-9]+)"
_MONEY = rf"([$\u00a3\u20ac]) ?({_NUMBER})(?: ?(thousand|[mbt]r?illion|k|m|bn)\b)?"
_TIME = r"([0-9]{1,2}):([0-5][0-9])(?![0-9])"
_FRACTION = r"(?<![0-9/])([0-9]{1,2})/([0-9]{1,2})(?![0-9/])"
NUMERAL = re.compile(
    rf"{_MONEY}|{_TIME}|{_FRACTION}|[\u00bc-\u00be\u2150-\u215e]"
    rf"|{_WHOLE}(?:st|nd|rd|th|'?s)\b|(?:(?<![^\s(])-)?{_NUMBER}",
    re.IGNORECASE | re.ASCII,
)
MONTHS = (
    "january|february|march|april|may|june|july|august|september|october|november|december|"
    "jan|feb|mar|apr|jun|jul|aug|sep|sept|oct|nov|dec"
)
_AFTER_MONTH = "|".join(
    rf"(?<=\b{x}\s)|(?<=\b{x}[.\s]\s)|(?<=\b{x}\sthe\s)" for x in MONTHS.split("|")
)
_DAY = r"(?:[12][0-9]|3[01]|0?[1-9])(?:st|nd|rd|th)?"
# One letter is a numeral only after a name or a heading's word, or as a heading of its own.
_AFTER_NAME = "|".join(rf"(?<=[A-Z][a-z]{{{length}}}\s)" for length in range(2, 12))
_AFTER_HEADING = r"(?i:(?<=chapter\s)|(?<=part\s|book\s)|(?<=scene\s)|(?<=\bact\s|\bwar\s))"
_ONE_LETTER = rf"(?:{_AFTER_NAME}|{_AFTER_HEADING}|(?<!.)(?=.[.\n]))[IVXL]"
_ROMAN = (
    r"(?=[MDCLXVI]{2})M{0,2}(?:C[MD]|D?C{0,3})(?:X[CL]|L?X{0,3})(?:I[XV]|V?I{0,3})"
    r"|(?!xxx?\b)[ivx]{2,7}"  # transcribers write `xxx` for what they cannot make out
)
# Numbers that may be read as ordinals, though they are not written so.
ORDINAL = re.compile(
    rf"[(\[\"\u201c*]*(?:(?P<roman>{_ROMAN}|(?=[IVXL]){_ONE_LETTER})(?<=\w)"
    rf"|(?=[0-9])(?i:(?P<day>(?:{_AFTER_MONTH}){_DAY}|{_DAY}"
    rf"(?=\s(?:(?P<month>{MONTHS})|of\s(?:{MONTHS}))\b))))"
    r"(?![\w'\u2019+%]|[-.,:/]\w)"
)
_ROMAN_VALUES = dict(zip("ivxlcdm", (1, 5, 10, 50, 100, 500, 1000), strict=True))
_LONGEST = 15  # digits that are read as one number


def _joined(*parts: Iterable[str]) -> Iterator[str]:
    return map(" ".join, itertools.product(*parts))


def _two_digits(number: int) -> str:
    """Read the end of a year, a time or a price, as in `nineteen oh five`."""
    return f"oh {number_words(number)}" if number < 10 else number_words(number)


def _digits(digits: str) -> list[str]:
    each = " ".join(number_words(int(digit)) for digit in digits)
    return [each, each.replace("zero", "oh")]


def _counted(number: int, kind: str = "cardinal") -> list[str]:
    full = number_words(number, kind)
    return [
        full.replace(" and ", " "),
        full,
        re.sub("^one (?=hundred|thousand|.illion)", "a ", full),
    ]


def _whole(text: str) -> list[str]:
    digits = text.replace(",", "")
    if len(digits) > _LONGEST or (digits[0] == "0" and len(digits) > 1):
        return _digits(digits) + (_counted(int(digits)) if len(digits) == 2 else [])
    number = int(digits)
    found = _counted(number)
    if len(digits) in (3, 4) and number % 1000:  # Years and rooms are read in two parts.
        high, low = divmod(number, 100)
        is_year = 1100 <= number < 2000 and "," not in text
        pair = f"{number_words(high)} {_two_digits(low) if low else 'hundred'}"
        found.insert(0 if is_year else len(found), pair)
    return found if "," in text else found + _digits(digits)


def _number(text: str) -> list[str]:
    whole, point, rest = text.partition(".")
    if not point:
        return _whole(whole)
    before = ["zero", "", "nought"] if whole in ("", "0") else _whole(whole)[:2]
    return list(_joined(before, ["point"], _digits(rest)))


def _money(sign: str, amount: str, scale: str | None) -> list[str]:
    whole, _, cents = amount.partition(".")
    plural, singular = SYMBOLS[sign]
    unit = singular if whole == "1" and not scale else plural
    if scale or len(cents) not in (0, 2) or len(whole) > _LONGEST:
        times = _SCALES.get(scale, scale) if scale else ""
        return list(_joined(_number(amount)[:3], [times], [unit]))
    large = _counted(int(whole.replace(",", "") or 0))
    if not int(cents or 0):
        article = ["a"] if whole == "1" else []
        return list(_joined(large + _whole(whole or "0")[3:4] + article, [unit]))
    small = number_words(int(cents))
    coins = f"{small} {_CENTS[sign][cents == '01']}"
    if not whole.strip("0"):
        return [coins]
    brief = f"{large[0]} {_two_digits(int(cents))}"
    return [*_joined(large[:1], [unit], [f"and {coins}", coins, small]), brief]


def _plural(words: str) -> str:
    return re.sub("(?<=x)s$", "es", re.sub("y$", "ie", words) + "s")


def _fraction(top: int, bottom: int) -> list[str]:
    names = {2: ["half"], 4: ["quarter", "fourth"]}.get(bottom, [number_words(bottom, "ordinal")])
    names = names if top == 1 else [_plural(name).replace("halfs", "halves") for name in names]
    counts = (
        [number_words(top), "a", "and a"]
        if top == 1
        else [number_words(top), f"and {number_words(top)}"]
    )
    return [*_joined(counts, names[:1]), *_joined(counts[:1], names[1:])]


def _spelt_out(text: str) -> list[str]:
    if text in SYMBOLS:
        return SYMBOLS[text]
    if not NUMERAL.fullmatch(text):
        return []
    if money := re.fullmatch(_MONEY, text):
        return _money(*money.groups())
    if time := re.fullmatch(_TIME, text):
        hour, minute = map(int, time.groups())
        rest = [_two_digits(minute)] if minute else ["o'clock", "", "hundred"]
        return list(_joined([number_words(hour), number_words(hour % 12 or 12)], rest))
    if part := re.fullmatch(_FRACTION, unicodedata.normalize("NFKC", text).replace("\u2044", "/")):
        top, bottom = map(int, part.groups())
        found = _fraction(top, bottom) if top < bottom else []
        if "/" in text:
            found += _joined([number_words(top)], ["", "over"], [number_words(bottom)])
        return found
    if text.startswith("-"):
        return list(_joined(["minus", "negative", ""], _number(text[1:])[:2]))
    if text.endswith("s"):
        return list(map(_plural, _whole(text.rstrip("'s"))[:1]))
    if text[-1].isalpha() and len(text) <= _LONGEST:
        return _counted(int(text[:-2].replace(",", "")), "ordinal")[:2]
    return _number(text) if text[-1].isdigit() else []


def readings(text: str) -> list[tuple[str, ...]]:
    """Return the words of each reading of a numeral or a symbol, the likeliest first."""
    return list(dict.fromkeys(tuple(reading.split()) for reading in _spelt_out(text.lower())))


def ordinal_readings(match: re.Match[str]) -> list[list[str]]:
    """Return the readings of a Roman numeral, or those of a day of the month as an ordinal."""
    if match["roman"]:
        values = [_ROMAN_VALUES[letter] for letter in match["roman"].lower()]
        number = sum(-a if a < b else a for a, b in itertools.pairwise([*values, 0]))
    else:
        number = int(match["day"].lower().rstrip("stndrh"))
    endings = ["of", ""] if match["month"] else [""]
    ordinals = _joined(["", "the"], [number_words(number, "ordinal")], endings)
    cardinals = _whole(str(number))[:1] if match["roman"] else []
    return [reading.split() for reading in [*cardinals, *ordinals]]


def possessive(phones: tuple[str, ...]) -> tuple[str, ...] | None:
    """Add the ending of `'s` to a pronunciation. Return None if its phones are not ARPAbet's."""
    if not all(phone.upper().rstrip("012") in _ARPABET.split() for phone in phones):
        return None
    last = phones[-1].upper()
    if last in ("S", "Z", "SH", "ZH", "CH", "JH"):
        ending = "IH Z"
    else:
        ending = "S" if last in ("P", "T", "K", "F", "TH") else "Z"
    return (*phones, *(ending.lower() if phones[-1].islower() else ending).split())
