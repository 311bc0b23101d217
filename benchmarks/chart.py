"""Draws the chart of docs/performance.md: python chart.py OUT.png RESULTS.json..., from fitting.py --json."""

import json
import sys
from pathlib import Path

from fitting import EQUAL
from workloads import WORKLOADS

from linkfit.report.canvas import BLUE, rows_canvas, styled


@styled
def chart(results):
    ratios, names = [], []
    for name, own in results.items():
        ours = own.pop("linkfit")
        reached = {
            peer: one["seconds"]
            for peer, one in own.items()
            if one.get("objective") and one["objective"] / ours["objective"] - 1 < EQUAL
        }
        if reached and name != "small" and WORKLOADS[name].algorithm not in ("HGLM", "GAM"):
            ratios.append(min(reached.values()) / ours["seconds"])
            names.append(f"{name} ({min(reached, key=reached.get).split()[0]})")
    figure, axes = rows_canvas("Times faster than the fastest peer", "", names)
    axes.bar_label(axes.barh(range(len(names)), ratios, color=BLUE), [f"{ratio:.3g}" for ratio in ratios], padding=3)
    axes.set(xscale="log", xlim=(1, 3 * max(ratios)))
    axes.set_xticks([1, 10, 100], ["1", "10", "100"])
    return figure


if __name__ == "__main__":
    merged = {name: own for path in sys.argv[2:] for name, own in json.loads(Path(path).read_text()).items()}
    chart(merged).savefig(sys.argv[1], dpi=130)
