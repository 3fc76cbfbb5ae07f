"""The tables and the chart that the benchmarks put in docs."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from harness import Row

DOCS = Path(__file__).parent.parent / "docs"
_AGAINST_PEERS, _ALONE = DOCS / "benchmarks.md", DOCS / "measurements.md"


def _replace(page: Path, area: str, header: list[str], rows: list[list[str]]) -> None:
    """The table after the area's marker."""
    if not rows:
        return
    lines = [f"| {' | '.join(cells)} |\n" for cells in (header, ["---"] * len(header), *rows)]
    marker = f"<!-- {area} -->\n\n"
    text, count = re.subn(
        rf"{marker}(\|.*\n)*\n?", lambda _: marker + "".join(lines) + "\n", page.read_text()
    )
    if count != 1:
        raise LookupError(f"{page} needs one marker for {area}")
    page.write_text(text)


def write(area: str, rows: list[Row]) -> None:
    shown = [row for row in rows if row.for_users]
    compared = [
        [row.problem, row.peer.ours, row.peer.name, row.peer.theirs, row.show(row.figure)]
        for row in shown
        if row.peer
    ]
    _replace(_AGAINST_PEERS, area, ["Problem", "csrec", "Peer", "Its result", "Ratio"], compared)
    alone = [[row.problem, row.detail, row.show(row.figure)] for row in shown if not row.peer]
    _replace(_ALONE, area, ["Problem", "Measured", "Figure"], alone)
    draw()


def draw() -> None:
    """A dot for each ratio of times on the page."""
    sections = (text.split("\n", 1) for text in _AGAINST_PEERS.read_text().split("\n## ")[1:])
    found = {title: re.findall(r"s \| ([\d.,]+)× \|$", body, re.M) for title, body in sections}
    ratios = {
        title: [float(r.replace(",", "")) for r in each] for title, each in found.items() if each
    }
    figure, ax = plt.subplots(figsize=(8, 1.2 + 0.42 * len(ratios)), layout="constrained")
    for place, each in enumerate(ratios.values()):
        colours = np.where(np.array(each) < 1, "C3", "C0")
        ax.scatter(each, place + np.linspace(-0.2, 0.2, len(each)), 28, colours, alpha=0.8)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="The peer's time over csrec's, on one core")
    ticks = [0.3, 1, 3, 10, 30, 100]
    ax.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    ax.set_yticks(range(len(ratios)), [title.replace("`", "") for title in ratios])
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.png", dpi=110)
    plt.close(figure)
