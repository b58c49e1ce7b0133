"""The one place where files become bytes and text."""

import contextlib
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from urllib.parse import quote

from ..errors import InputError, notify

MAX_BYTES = 2**30
COMMENTS = ";;", "##", "# ", "//"
# What parsing raises on a damaged file.
DAMAGE = ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError
_PASTED = re.compile(r"\x1b\[[0-9;]*m|^```\w*(?=\s*$)", re.MULTILINE)  # from a terminal or a chat
_NOT_WINDOWS_1252 = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]"  # bytes that it lacks
    rb"|^(?:\xff\xfe|\xfe\xff|\xef\xbb\xbf)"  # the byte order marks of Unicode
    rb"|[\xc2-\xc5][\x80-\xbf]|\xe2\x80"  # Latin letters and punctuation in UTF-8
    rb"|(?:[\xc6-\xef][\x80-\xbf]{1,2}){2}"  # two other letters in UTF-8
    rb"|[\xa1-\xff]{5}"  # a run of its accents or signs, as other alphabets give
    rb"|(?:[\x80-\x83\x86-\x89\xa4-\xa9\xb1-\xba\xbc-\xbe][^ \n]{0,3}){3}"
    rb"|(?<![A-Za-z\xc0-\xff])[\xc0-\xff]{3,}(?![A-Za-z\xc0-\xff])"  # a word with no plain letter
)
# All of Windows's code pages agree on curly quotes and dashes, but not on letters.
_UNSURE_WORD = re.compile(rb"(?<!\S)\S*[\x80-\x84\x86-\x90\x98-\x9f\xa1-\xff]\S*")
# Control codes, breaks of lines, overrides of direction, and bytes of a name that are not UTF-8.
UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\udc80-\udcff]")

Line = tuple[int, str]  # its number, and its text

_read: ContextVar[set[Path] | None] = ContextVar("read", default=None)


@contextlib.contextmanager
def guarding_input() -> Iterator[None]:
    """Record the files that a job reads in this thread, so that its output cannot replace them."""
    token = _read.set(set())
    try:
        yield
    finally:
        _read.reset(token)


def files_read() -> set[Path]:
    return _read.get() or set()


@contextlib.contextmanager
def parsing(path: str | Path, problem: str = "", *errors: type[Exception]) -> Iterator[None]:
    """Turn what damage makes the block raise, and `errors` too, into a message with the file."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE + errors as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"{path}: {problem} ({cause})" if problem else f"{path}: {cause}"
        ) from error


def read_bytes(path: Path) -> bytes:
    if (read := _read.get()) is not None:
        read.add(path)
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of 1 GiB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error


def decode(data: bytes, path: Path) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, gzipped or not."""
    if data.startswith(b"\x1f\x8b"):
        with parsing(path, "damaged gzip file", OSError, EOFError, zlib.error):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of 1 GiB")
    try:
        # This tells the forms of Unicode apart by their first bytes. Statistical detectors
        # misread most short texts in Windows-1252.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"{path}, line {line}: not in UTF-8"
        text = data.decode("latin-1") if b"\0" in data else _windows_1252(data, problem)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path}: not text in UTF-8, UTF-16 or Windows-1252; line {line} has a NUL byte"
        )
    if "\x1b" in text or text.startswith("```"):
        text = _PASTED.sub("", text)
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _windows_1252(data: bytes, problem: str) -> str:
    if _NOT_WINDOWS_1252.search(data):
        raise InputError(
            f"{problem}, and its encoding cannot be told; save the whole file as UTF-8, "
            "as with iconv -f WINDOWS-1251 -t UTF-8 if that is its encoding"
        )
    if word := _UNSURE_WORD.search(data):
        notify(
            f"{problem}, so read as Windows-1252; "
            f"if '{word[0].decode('cp1252')}' is wrong, save the file as UTF-8"
        )
    return data.decode("cp1252")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def split_lines(text: str) -> Iterator[Line]:
    """The lines that are not blank, stripped, with their numbers."""
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        if line := line.strip():
            yield number, line


def read_lines(path: Path) -> Iterator[Line]:
    return split_lines(read_text(path))


def printable(name: str) -> str:
    """A name that stays plain text on one line, with `%0D` and the like for what would not."""
    name = name.encode(errors="surrogateescape").decode(errors="surrogateescape")
    return UNPRINTABLE.sub(lambda found: quote(found[0], errors="surrogateescape"), name)


def split_key(line: str) -> list[str]:
    """A line's first word and the rest of it, which may be empty."""
    return [*line.split(maxsplit=1), ""][:2]
