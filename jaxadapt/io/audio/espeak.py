"""Synthetic speech from the eSpeak NG library, for the demo."""

import ctypes
import functools

import numpy as np
from jaxtyping import Int

from ...errors import InputError, import_extra

_SYNCHRONOUS, _DO_NOT_EXIT, _UTF8, _RATE = 2, 0x8000, 1, 1  # from speak_lib.h
_WORDS_A_MINUTE = 150
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p
)


@functools.cache
def _library() -> tuple[ctypes.CDLL, int]:
    loader = import_extra("espeakng_loader", "demo", "the demo")
    library = ctypes.CDLL(loader.get_library_path())
    rate = library.espeak_Initialize(_SYNCHRONOUS, 0, loader.get_data_path().encode(), _DO_NOT_EXIT)
    if rate <= 0:
        raise InputError(f"{loader.get_data_path()}: eSpeak NG could not load its voices")
    return library, rate


def speak(text: str, voice: str) -> tuple[Int[np.ndarray, " samples"], int]:
    """16-bit samples, and their rate. The library has global state, so use one thread."""
    library, rate = _library()
    chunks = []

    @_Callback
    def receive(samples: "ctypes._Pointer[ctypes.c_short]", count: int, _: int) -> int:
        if count > 0:
            chunks.append(np.ctypeslib.as_array(samples, (count,)).copy())
        return 0

    library.espeak_SetSynthCallback(receive)
    if library.espeak_SetVoiceByName(voice.encode()):
        raise InputError(f"eSpeak NG has no voice '{voice}'")
    library.espeak_SetParameter(_RATE, _WORDS_A_MINUTE, 0)
    data = text.encode()
    library.espeak_Synth(data, ctypes.c_size_t(len(data) + 1), 0, 1, 0, _UTF8, None, None)
    return np.concatenate(chunks), rate
