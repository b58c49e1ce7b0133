"""Run every contest, each in a new process, and write the table and plot of the docs.

python -m benchmarks.peers [WORD ...]

Given words, it runs only the contests whose names hold one of them, and writes nothing.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from matplotlib.figure import Figure

from ..common import DOCS, machine, save_plot
from . import features, growth, searches, sphinx
from .contest import Result, hold

CONTESTS = sphinx.CONTESTS | searches.CONTESTS | features.CONTESTS
HEADING = [
    "| work | peer | peer, s | ours, s | ratio | cold, s (compilations) | GB | difference |",
    "|---|---|--:|--:|--:|--:|--:|---|",
]


def rows(name: str, result: Result) -> list[str]:
    cold = f"{result.cold:.1f}" + (f" ({result.compilations})" if result.compilations else "")
    lines = []
    for peer, rival in result.rivals.items():
        cells = [
            name,
            peer,
            "not installed",
            f"{result.warm:.3g}",
            "",
            cold,
            f"{result.gigabytes:.1f}",
            "",
        ]
        if rival:
            cells[2], cells[4] = f"{rival.seconds:.3g}", f"{rival.seconds / result.warm:.1f}"
            cells[7] = f"{rival.difference:.2g} ({result.measure})" + " TOO LARGE" * (
                not result.agreed
            )
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def plot(results: dict[str, Result]) -> None:
    ratios = {}
    for name, result in results.items():
        if times := {peer: rival.seconds for peer, rival in result.rivals.items() if rival}:
            fastest = min(times, key=times.__getitem__)
            ratios[f"{name} ({fastest})"] = times[fastest] / result.warm
    figure = Figure((10, 6), layout="constrained")
    axes = figure.subplots()
    colours = ["C0" if ratio >= 1 else "C3" for ratio in ratios.values()]
    bars = axes.barh([*ratios], [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
    axes.bar_label(bars, [f"{ratio:.1f}" for ratio in ratios.values()], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="times as fast as the fastest peer, warm")
    axes.set_xlim(min(1, *ratios.values()) / 1.5, max(ratios.values()) * 1.5)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    save_plot(figure, "peers")


def main(words: list[str]) -> bool:
    def wanted(name: str) -> bool:
        return not words or any(word in name for word in words)

    lines, results = [f"Measured on {machine()}.", "", *HEADING], {}
    print(*lines, sep="\n")

    def show(*new: str) -> None:
        lines.extend(new)
        print(*new, sep="\n", flush=True)

    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in filter(wanted, CONTESTS):
            try:
                results[name] = pool.submit(hold, CONTESTS[name]).result()
                show(*rows(name, results[name]))
            except FileNotFoundError as error:  # the work itself needs a peer's files
                show(f"| {name} | {error} |" + " |" * 6)
        show("")
        for name in filter(wanted, growth.MEASURES):
            show(f"- {pool.submit(growth.MEASURES[name]).result()}")
    if not words:
        page = DOCS / "speed.md"
        before, _, after = page.read_text().split(mark := "<!-- benchmarks.peers -->\n")
        page.write_text(mark.join([before, "\n".join(["", *lines, "", ""]), after]))
        plot(results)
    return all(result.agreed for result in results.values())


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
