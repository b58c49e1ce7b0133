"""Plots of warps and alignments. Each draws on `axes`, or on a new figure, and returns the axes."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .adapt.warp import WarpEstimate
from .errors import import_extra
from .features.frontend import Frontend
from .features.spectrum import spectra
from .language.segments import TimedText

Axes = Any  # matplotlib's, which is an extra


def _or_new(axes: Axes | None) -> Axes:
    if axes is not None:
        return axes
    return import_extra("matplotlib.pyplot", "plot", "plotting").subplots(layout="constrained")[1]


def plot_warp_scores(estimates: Mapping[str, WarpEstimate], axes: Axes | None = None) -> Axes:
    """Plot each name's scores against alpha, relative to its best score."""
    axes = _or_new(axes)
    for name, estimate in estimates.items():
        alphas = np.asarray(estimate.alphas)
        scores = np.asarray(estimate.scores - estimate.score)
        (line,) = axes.plot(np.sort(alphas), scores[alphas.argsort()], ".-", label=name)
        axes.plot(estimate.alpha, 0, "*", color=line.get_color(), markersize=11)
    axes.set(xlabel="alpha", ylabel="log-likelihood, less the best")
    axes.legend()
    return axes


def plot_warp_histograms(groups: Mapping[str, Iterable[float]], axes: Axes | None = None) -> Axes:
    """Plot a histogram of the warps of each group of speakers."""
    axes = _or_new(axes)
    warps = {name: list(map(float, alphas)) for name, alphas in groups.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(warps.values())), 18)
    for name, alphas in warps.items():
        axes.hist(alphas, edges, alpha=0.55, label=name)
    axes.set(xlabel="alpha", ylabel="speakers")
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return axes


def plot_warp_path(
    frontend: Frontend,
    audio: Float[ArrayLike, " samples"],
    alphas: Float[ArrayLike, " frames"],
    phones: Iterable[tuple[float, float, str]] = (),
    axes: Axes | None = None,
) -> Axes:
    """Each frame's warp over the spectrogram. `phones` are (start, end, label), in seconds."""
    axes = _or_new(axes)
    samples = np.asarray(audio)
    path = np.asarray(alphas)
    position = np.arange(len(path))
    power, _ = spectra(frontend, samples, position, np.full_like(position, len(samples)))  # type: ignore[arg-type]
    decibels = 10 * np.log10(np.asarray(power).T + 1)
    top = frontend.sample_rate / 2000
    extent = 0, len(path) / frontend.frame_rate, 0, top
    floor = decibels.max() - 60
    axes.imshow(decibels, "Greys", origin="lower", aspect="auto", extent=extent, vmin=floor)
    for start, end, label in phones:
        axes.vlines([start, end], 0, top, "tab:blue", linewidth=0.4)
        axes.text((start + end) / 2, top, label, ha="center", va="bottom", fontsize=7, rotation=90)
    axes.set(xlabel="seconds", ylabel="kHz")
    right = axes.twinx()
    right.step(position / frontend.frame_rate, path, "tab:red", where="post", linewidth=2)
    right.set_ylabel("alpha", color="tab:red")
    return axes


def plot_alignment(
    audio: Float[ArrayLike, " samples"],
    timed: TimedText,
    sample_rate: int = 16000,
    *,
    start: float = 0.0,
    end: float | None = None,
    axes: Axes | None = None,
) -> Axes:
    """The waveform from `start` to `end` seconds, its words, and their confidence as bars."""
    axes = _or_new(axes)
    samples = np.asarray(audio)
    end = len(samples) / sample_rate if end is None else end
    samples = samples[round(start * sample_rate) : round(end * sample_rate)]
    edges = np.arange(0, len(samples), 1 + len(samples) // 4000)
    low, high = (
        f.reduceat(samples, edges) / (np.abs(samples).max() or 1) for f in (np.minimum, np.maximum)
    )
    axes.fill_between(
        start + edges / sample_rate, 1.6 + low / 2, 1.6 + high / 2, color="0.3", linewidth=0.3
    )
    for (a, b, label), sure in zip(timed.words, timed.word_confidence, strict=True):
        if start <= (a + b) / 2 <= end:
            colour = "tab:blue" if sure >= 0.5 else "tab:red"
            axes.bar(a, max(sure, 0.02), b - a, align="edge", color=colour, edgecolor="white")
            axes.axvspan(a, b, facecolor=(colour, 0.1), edgecolor="white", zorder=0)
            axes.text(
                (a + b) / 2, 2.2, label, ha="center", va="bottom", rotation=90, parse_math=False
            )
    for a, b, _ in timed.untranscribed:
        axes.axvspan(a, b, color="tab:orange", alpha=0.2, linewidth=0)
    axes.axhline(0.5, color="black", linestyle=":", linewidth=0.8)
    axes.set(xlim=(start, end), ylim=(0, 2.15), yticks=[0, 0.5, 1], xlabel="seconds")
    axes.set_ylabel("confidence", y=0.25)
    return axes
