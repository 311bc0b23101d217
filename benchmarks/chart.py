"""Draws the chart of docs/performance.md: python chart.py OUT.png RESULTS.json..., from fitting.py --json."""

import json
import sys
from pathlib import Path

from fitting import fastest_peer

from linkfit.report.canvas import BLUE, rows_canvas, styled


@styled
def chart(results):
    ratios, names = [], []
    for name, own in results.items():
        if peer := fastest_peer(own):
            ratios.append(own[peer]["seconds"] / own["linkfit"]["seconds"])
            names.append(f"{name} ({peer.split()[0]})")
    ratios, names = zip(*sorted(zip(ratios, names, strict=True), reverse=True), strict=True)
    figure, axes = rows_canvas("Times faster than the fastest peer", "", names)
    bars = axes.barh(range(len(names)), [ratio - 1 for ratio in ratios], left=1, color=BLUE)
    axes.bar_label(bars, [f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios], padding=3)
    axes.set(xscale="log", xlim=(min(1, min(ratios) / 3), 3 * max(ratios)))
    axes.set_xticks([1, 10, 100], ["1", "10", "100"])
    return figure


if __name__ == "__main__":
    merged = {name: own for path in sys.argv[2:] for name, own in json.loads(Path(path).read_text()).items()}
    chart(merged).savefig(sys.argv[1], dpi=130)
