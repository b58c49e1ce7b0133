"""The one place where files become bytes and text."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from ..errors import InputError, notify

MAX_BYTES = 2**30
COMMENTS = ";;", "##", "# ", "//"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's mark, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PASTED = re.compile(r"\x1b\[[0-9;]*m|^```\w*(?=\s*$)", re.MULTILINE)  # from a terminal or a chat
_STRAY = re.compile("[\udc80-\udcff]")
_UNSURE = re.compile("[\udc80-\udc84\udc86-\udc90\udc98-\udc9f\udca1-\udcff]")
# Bytes that Windows-1252 lacks, a run of its signs, or a word with no plain letter in it.
_NOT_LATIN = re.compile(
    "[\udc81\udc8d\udc8f\udc90\udc9d]|[\udca1-\udcff]{5}"
    "|(?:[\udc80-\udc83\udc86-\udc89\udca4-\udca9\udcb1-\udcba\udcbc-\udcbe][^ ]{0,3}){3}"
    "|(?<![A-Za-z\udcc0-\udcff])[\udcc0-\udcff]{3,}(?![A-Za-z\udcc0-\udcff])"
)


_read: ContextVar[set[Path] | None] = ContextVar("read", default=None)


@contextlib.contextmanager
def guarding_input() -> Iterator[None]:
    """Around a job: no file that it reads in its own thread can be replaced by its output."""
    token = _read.set(set())
    try:
        yield
    finally:
        _read.reset(token)


def files_read() -> set[Path]:
    return _read.get() or set()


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
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: damaged gzip file ({error})") from error
        if len(data) > MAX_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of 1 GiB")
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    even = data[:200:2].count(0)
    odd = data[1:200:2].count(0)
    if not encodings and abs(even - odd) > min(1, len(data) // 8):
        encodings = ["utf-16-be" if even > odd else "utf-16-le"]
    try:
        text = data.decode(*encodings or ["utf-8"])
    except UnicodeDecodeError:
        text = "\0" if encodings or b"\0" in data else _with_stray_bytes(data, path)
    if "\0" in text:
        line = len(text.partition("\0")[0].split("\n"))
        where = f"; line {line} has a NUL byte" * (len(text) > 1)
        raise InputError(f"{path}: not text in UTF-8, UTF-16 or Windows-1252{where}")
    if "\x1b" in text or text.startswith("```"):
        text = _PASTED.sub("", text)
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _with_stray_bytes(data: bytes, path: Path) -> str:
    """Lines that are not UTF-8 are taken for Windows-1252, if they look like Latin text."""
    lines = data.splitlines(keepends=True)
    read = [line.decode("utf-8", "surrogateescape") for line in lines]
    broken = [bool(_STRAY.search(line)) for line in read]
    # A letter and a curly quote can pass for UTF-8, so such lines count only if they are many.
    all_ = 2 * sum(broken) > sum(not line.isascii() for line in lines)
    text = "".join(
        line.decode("ascii", "surrogateescape") if all_ or bad else utf8
        for line, utf8, bad in zip(lines, read, broken, strict=True)
    )
    odd = [(number, line) for number, line in split_lines(text) if _STRAY.search(line)]
    for number, line in odd:
        if _NOT_LATIN.search(line):
            raise InputError(
                f"{path}, line {number}: not in UTF-8, and its encoding cannot be told; "
                "convert it, as with iconv -f WINDOWS-1251 -t UTF-8 if that is its encoding"
            )
    # All of Windows's code pages agree on curly quotes and dashes, but not on letters.
    if unsure := [(number, line) for number, line in odd if _UNSURE.search(line)]:
        number, line = unsure[0]
        more = f" and {len(unsure) - 1} more" * (len(unsure) > 1)
        word = next(word for word in line.split() if _UNSURE.search(word)).translate(_WINDOWS)
        notify(
            f"{path}, line {number}{more}: not in UTF-8, so read as Windows-1252; "
            f"if '{word}' is wrong, save the file as UTF-8"
        )
    return text.translate(_WINDOWS)


def split_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers."""
    for number, line in enumerate(
        re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n"), 1
    ):
        if line := line.strip():
            yield number, line


def read_lines(path: Path) -> Iterator[tuple[int, str]]:
    return split_lines(decode(read_bytes(path), path))
