"""What jaxadapt raises and warns with."""

import enum
import importlib
import warnings
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Self


class Reason(enum.StrEnum):
    """Why an utterance was not used."""

    AUDIO = "audio"
    NO_TEXT = "no transcript"
    NO_WORDS = "no known words"
    TOO_SHORT = "too short"
    NO_SPEECH = "no speech"
    OTHER_WORDS = "other words"
    NOISE = "noise"


class Skip(str):
    """A message that says why an utterance was not used. Its `reason` is a `Reason`."""

    reason: Reason

    def __new__(cls, reason: str, message: str) -> Self:
        skip = super().__new__(cls, message)
        skip.reason = Reason(reason)
        return skip

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.reason.value, str(self)


ADVICE = {
    Reason.NO_TEXT: (
        "Put the words in a .txt file of the recording's name beside it, or in the corpus's table "
        "if it has one."
    ),
    Reason.NO_WORDS: "Check the language, or pass --add-words.",
    Reason.TOO_SHORT: "Check that neither the text nor the audio is cut short.",
    Reason.NO_SPEECH: "Listen to one, and check the microphone.",
    Reason.NOISE: "Listen to one. If you can make out the words, check that they are its own.",
    Reason.OTHER_WORDS: (
        "Check that each transcript is that of its own recording. A folder is taken for one "
        "speaker, so if it holds several, give each a folder of their own."
    ),
}
Skipped = dict[str, Skip]  # by the utterance's id


def skips_to_json(skipped: Skipped) -> dict[str, tuple[str, str]]:
    return {name: (why.reason, why) for name, why in skipped.items()}


def skips_from_json(fields: Mapping[str, Sequence[str]]) -> Skipped:
    return {name: Skip(*why) for name, why in fields.items()}


class InputError(ValueError):
    """A file or an option cannot be used. The message names it and says why."""


class ProcessLost(RuntimeError):
    """Another process of a distributed run has ended, or cannot be reached."""


class Notice(UserWarning):
    """The input was used, but not quite as given."""


def notify(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=2)


def notify_skipped(skipped: Skipped) -> None:
    for name, why in sorted(skipped.items()):
        notify(f"skipped {name}: {why}")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def first_few(names: Sequence[str], count: int) -> str:
    return " ".join(names[:count]) + " ..." * (len(names) > count)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra: "
            f"install jaxadapt again with [{extra}], such as by pip install '.[{extra}]' in a clone"
        ) from error
