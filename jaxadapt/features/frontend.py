"""The settings that turn audio into features."""

from typing import Any, Literal, get_args, get_origin

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from .noise import Subtraction

PITCH_RATE = 4000  # Hz, at which pitch is measured
_SEARCHED_RATE = 100  # frames a second, which the topologies, searches and priors are sized for
_PITCH_KINDS = "voicing", "normalized", "delta", "log"
# The MFCCs that MFA makes by default.
MFA_FEATURES: dict[str, Any] = {
    "conventions": "kaldi",
    "window_shape": "povey",
    "window_seconds": 0.025,
    "remove_dc": True,
    "dither": True,
    "filters": 23,
    "lowest_hz": 20.0,
    "highest_hz": 7800.0,
    "round_filters": False,
    "unit_area": False,
    "remove_noise": False,
    "normalize_mean": "speaker",
}


def _setting(default: Any) -> Any:
    return eqx.field(static=True, default=default, kw_only=True)


class Frontend(eqx.Module):
    """How audio becomes features. The defaults are the MFCCs of SphinxTrain's recipe.

    The settings from `filters` to `cosine_transform`, and `lifter`, belong to MFCCs and PLP alone.

    Attributes:
        analysis: Mel-frequency cepstra, mel-cepstral analysis, LPC cepstra, or HTK's PLP; or
            `stored`, for features that come ready made. `Frontend.stored` makes such a front end.
        alpha: The all-pass warp that is used when no other is asked for. Mel-cepstral analysis
            gets its mel scale from this, and has none at 0: `Frontend.mel_cepstral` sets it.
        sample_rate: In Hz.
        frame_rate: Frames per second.
        window_seconds: The length of the window.
        fft_size: A power of two that holds the window.
        pre_emphasis: The coefficient of the first-difference filter.
        dither: Whether to add half a bit of noise. It is the same noise in every run. By the
            conventions of Kaldi and HTK it goes only on digital silence.
        remove_dc: Whether to take each frame's mean out.
        filters: The number of triangular mel filters.
        lowest_hz: The lower edge of the first filter.
        highest_hz: The upper edge of the last.
        round_filters: Whether filter corners move to the nearest FFT bin.
        unit_area: Whether filters have area 1; otherwise they have height 1.
        remove_noise: Whether to apply Sphinx's noise suppression to the filter energies.
        cosine_transform: The scaling of the cosine transform.
        poles: The order of linear prediction, for LPC cepstra and PLP.
        cepstra: The number of cepstra, c0 included.
        lifter: The length of the sine lifter, or 0 for none.
        normalize_mean: Whose mean cepstrum is subtracted. Given one utterance alone, the
            speaker's mean is the utterance's.
        normalize_variance: Whether to scale cepstra to unit variance as well.
        layout: Which differences of the cepstra are appended, by Sphinx's name for the layout.
            `regression` is the deltas of Kaldi and HTK, and `neighbours` has the differences from
            the frames around.
        columns: If given, the features are these columns of the layout, in this order.
        projection: If given, a matrix (from LDA, say) that the features are multiplied by.
        subtraction: If given, noise is subtracted from the power spectra before the analysis.
        conventions: Whose way is followed in what no other setting covers. Kaldi and HTK take only
            whole frames, emphasise within each, and have filters that are triangles in mels.
        centred: Whether frame i is centred on hop i, with the audio mirrored at its ends.
        window_shape: `povey` is Hann's to the power 0.85.
        magnitude: Whether the filters sum magnitudes, and not powers.
        energy: Appends a frame's log energy to its cepstra, from before or after the window.
        energy_range: If given, the energy is `1 - scale * (its utterance's peak - energy)`, at
            most so many decibels below the peak: HTK's ESCALE and SILFLOOR.
        context: For `regression`, the frames on each side for each order of delta. For
            `neighbours`, the frames before and after.
        pitch: Which of Kaldi's pitch features follow the cepstra: `voicing`, the `normalized` log
            pitch, its `delta`, and the plain `log`. CMVN and warps leave them alone.
        pitch_range: The lowest and highest pitch, in Hz.
        pitch_step: The share by which each candidate pitch lies above the last.
        pitch_penalty: The cost of a change of pitch, for each squared unit of its logarithm.
    """

    analysis: Literal["mfcc", "melcep", "lpcc", "plp", "stored"] = _setting("mfcc")
    alpha: float = _setting(0.0)
    sample_rate: int = _setting(16000)
    frame_rate: float = _setting(100)
    window_seconds: float = _setting(0.025625)
    fft_size: int = _setting(512)
    pre_emphasis: float = _setting(0.97)
    dither: bool = _setting(False)
    remove_dc: bool = _setting(False)
    filters: int = _setting(25)
    lowest_hz: float = _setting(130.0)
    highest_hz: float = _setting(6800.0)
    round_filters: bool = _setting(True)
    unit_area: bool = _setting(True)
    remove_noise: bool = _setting(True)
    cosine_transform: Literal["dct", "htk", "legacy"] = _setting("dct")
    poles: int = _setting(16)
    cepstra: int = _setting(13)
    lifter: int = _setting(22)
    normalize_mean: Literal["none", "utterance", "speaker"] = _setting("utterance")
    normalize_variance: bool = _setting(False)
    layout: str = _setting("1s_c_d_dd")
    columns: tuple[int, ...] | None = _setting(None)
    projection: Float[Array | np.ndarray, "dim columns"] | None = eqx.field(
        default=None, kw_only=True
    )
    subtraction: Subtraction | None = eqx.field(default=None, kw_only=True)
    conventions: Literal["sphinx", "kaldi", "htk"] = _setting("sphinx")
    centred: bool = _setting(False)
    window_shape: Literal["hamming", "hann", "povey", "rectangular"] = _setting("hamming")
    magnitude: bool = _setting(False)
    energy: Literal["none", "raw", "windowed"] = _setting("none")
    energy_range: tuple[float, float] | None = _setting(None)
    context: tuple[int, ...] = _setting((2, 2))
    pitch: tuple[str, ...] = _setting(())
    pitch_range: tuple[float, float] = _setting((50.0, 800.0))
    pitch_step: float = _setting(0.005)
    pitch_penalty: float = _setting(0.1)

    def __check_init__(self) -> None:
        for name, kind in Frontend.__annotations__.items():
            value = getattr(self, name)
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise ValueError(f"the {name} '{value}' is not implemented")
        least = 1 if self.layout == "regression" else 0
        if len(self.context) > 4 or not all(least <= n <= 50 for n in self.context):
            raise ValueError(f"the context {self.context} is out of range")
        if not 0 < self.frame_rate <= self.sample_rate < np.inf:
            raise ValueError(f"{self.frame_rate} frames a second do not fit {self.sample_rate} Hz")
        if self.takes_audio:
            self._check_analysis()

    def _check_analysis(self) -> None:
        if not (abs(self.alpha) < 1 and 0 < self.poles < self.window):
            raise ValueError(f"alpha {self.alpha} or {self.poles} poles are out of range")
        if not self.hop <= self.window <= self.fft_size <= 2**14:
            raise ValueError(
                f"the hop ({self.hop} samples), the window ({self.window}), the FFT "
                f"({self.fft_size}) and {2**14} must be in rising order"
            )
        if not 0 <= self.lowest_hz < self.highest_hz <= self.sample_rate / 2 + 1:
            raise ValueError(
                f"filters from {self.lowest_hz} to {self.highest_hz} Hz "
                f"do not fit audio at {self.sample_rate} Hz"
            )
        if not 0 < self.cepstra <= self.filters <= self.fft_size // 2:
            raise ValueError(
                f"{self.cepstra} cepstra from {self.filters} filters "
                f"do not fit an FFT of {self.fft_size}"
            )
        if self.pitch:
            self._check_pitch()

    def _check_pitch(self) -> None:
        if not set(self.pitch) <= set(_PITCH_KINDS):
            raise ValueError(
                f"pitch must be a tuple of {', '.join(_PITCH_KINDS)}, not {self.pitch}"
            )
        if self.sample_rate % PITCH_RATE or PITCH_RATE % self.frame_rate:
            raise ValueError(
                f"pitch is not implemented for {self.frame_rate} frames a second at "
                f"{self.sample_rate} Hz"
            )
        lowest, highest = self.pitch_range
        step = self.pitch_step
        if not (10 <= lowest < highest <= 1600 and 0.001 <= step < 1 and self.pitch_penalty >= 0):
            raise ValueError(
                f"pitch from {lowest} to {highest} Hz, in steps of {step} and with a penalty of "
                f"{self.pitch_penalty}, is out of range"
            )

    @classmethod
    def mel_cepstral(cls, sample_rate: int = 16000, **settings: Any) -> "Frontend":
        """Mel-cepstral analysis at the alpha that best fits the mel scale: 0.46 at 16 kHz."""
        omega = np.linspace(0, np.pi, 257)
        alphas = np.arange(100)[:, None] / 100
        mels = np.log1p(omega / np.pi * sample_rate / 2 / 700)
        warped = omega + 2 * np.arctan(alphas * np.sin(omega) / (1 - alphas * np.cos(omega)))
        alpha = alphas[np.square(warped - np.pi * mels / mels[-1]).sum(1).argmin(), 0].item()
        window = round(settings.get("window_seconds", 0.025625) * sample_rate)
        highest = min(6800.0, sample_rate / 2)
        usual = {"alpha": alpha, "fft_size": 1 << (window - 1).bit_length(), "highest_hz": highest}
        return cls(analysis="melcep", sample_rate=sample_rate, **usual | settings)

    @classmethod
    def stored(cls, dim: int, frame_rate: float, **settings: Any) -> "Frontend":
        """For features that another program made. Each of their frames takes a sample's place."""
        usual: dict[str, Any] = {
            "sample_rate": frame_rate,
            "frame_rate": frame_rate,
            "window_seconds": 1 / frame_rate,
            "conventions": "kaldi",
            "layout": "1s_c",
        }
        return cls(analysis="stored", cepstra=dim, **usual | settings)

    @property
    def takes_audio(self) -> bool:
        return self.analysis != "stored"

    def require_audio(self, purpose: str) -> None:
        if not self.takes_audio:
            raise InputError(f"{purpose} needs audio, and this model takes stored features")

    @property
    def repeats(self) -> int:
        """How often each stored frame is used, so that a phone can be as brief as with audio."""
        return 1 if self.takes_audio else max(round(_SEARCHED_RATE / self.frame_rate), 1)

    @property
    def period(self) -> float:
        """Seconds from one of the model's frames to the next."""
        return self.hop / self.sample_rate / self.repeats

    @property
    def hop(self) -> int:
        """Samples from one frame to the next."""
        rounding = 0.5 if self.conventions == "sphinx" else 0.0
        return int(self.sample_rate / self.frame_rate + rounding)

    @property
    def window(self) -> int:
        """Samples in a frame."""
        return int(self.window_seconds * self.sample_rate + 0.5)

    @property
    def delay(self) -> float:
        """A frame stands for one hop at its window's centre, which begins so many seconds in."""
        return 0.0 if self.centred else (self.window - self.hop) / 2 / self.sample_rate

    @property
    def statics(self) -> int:
        """The number of cepstra, with any energy and pitch features."""
        return self.cepstra + (self.energy != "none") + len(self.pitch)

    def frames(self, samples: int | Array) -> int | Array:
        """How many frames `samples` samples give: whole ones, and in Sphinx one for the rest."""
        where: Any = jnp.where if isinstance(samples, Array) else np.where
        whole = where(samples >= self.window, 1 + (samples - self.window) // self.hop, 0)
        frames = whole + where(samples > 0, int(self.conventions == "sphinx"), 0)
        frames = (samples + self.hop // 2) // self.hop if self.centred else frames
        return self.repeats * (int(frames) if isinstance(samples, int) else frames)
