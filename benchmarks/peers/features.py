"""Front ends beside SPTK and kaldi-native-fbank."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxadapt as ja
from jaxadapt.corpus.extraction import audio_features

from ..common import data_folder
from .contest import Contest, Work


def _recordings() -> list[np.ndarray]:
    corpus = ja.read_corpus(data_folder() / "an4/etc/an4_test.fileids")
    return [ja.read_audio(utterance.path) for utterance in corpus]


def mel_cepstra() -> Contest:
    """Both sides start from windowed frames."""
    audio = np.concatenate(_recordings()[::6])
    frames = np.lib.stride_tricks.sliding_window_view(audio, 410)[::160] * np.hamming(410)
    frames = np.pad(32768 * frames, [(0, 0), (0, 102)])
    analyse = jax.jit(lambda x: ja.mel_cepstrum(abs(jnp.fft.rfft(x)) ** 2 + 0.01, 0.46, 12))

    def sptk() -> Work:
        import pysptk

        return lambda: pysptk.mcep(frames, 12, 0.46, etype=1, eps=0.01)

    def difference(own: np.ndarray, theirs: np.ndarray) -> float:
        return float(np.abs(own - theirs).max())

    return Contest(lambda: analyse(frames), {"pysptk": sptk}, difference, "cepstrum", 1e-3, 3)


def mfcc() -> Contest:
    """The settings are alike, but Kaldi shapes its filters and scales its spectrum differently."""
    recordings = _recordings()
    frontend = ja.Frontend(layout="1s_c", remove_noise=False, window_seconds=0.025)

    def kaldi() -> Work:
        import kaldi_native_fbank as knf

        options = knf.MfccOptions()
        frame, mel = options.frame_opts, options.mel_opts
        frame.dither, frame.window_type, frame.remove_dc_offset = 0, "hamming", False
        mel.num_bins, mel.low_freq = frontend.filters, frontend.lowest_hz
        mel.high_freq, options.use_energy = frontend.highest_hz, False
        samples = [(32768 * audio).tolist() for audio in recordings]

        def one(audio: list[float]) -> np.ndarray:
            online = knf.OnlineMfcc(options)
            online.accept_waveform(16000, audio)
            online.input_finished()
            cepstra = np.stack(list(map(online.get_frame, range(online.num_frames_ready))))
            return cepstra - cepstra.mean(0)

        return lambda: list(map(one, samples))

    def difference(own: list[np.ndarray], theirs: list[np.ndarray]) -> float:
        ours = np.concatenate([a[: len(b)] for a, b in zip(own, theirs, strict=True)])
        return float(1 - np.corrcoef(ours.T, np.concatenate(theirs).T).diagonal(13).min())

    return Contest(
        lambda: audio_features(frontend, recordings),
        {"kaldi-native-fbank": kaldi},
        difference,
        "1 - correlation",
        0.1,
    )


CONTESTS = {"Mel-cepstra": mel_cepstra, "MFCCs": mfcc}
