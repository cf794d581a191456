"""Draws the README's picture from the first table of ``docs/bench-answers.md``."""

import re
from pathlib import Path

from matplotlib.figure import Figure

HERE = Path(__file__).parent
table = (HERE.parent / "bench-answers.md").read_text().split("| solver |")[1].split("\n\n")[0]
rows = sorted(
    re.findall(r"^\| (.+?) \| (\d+) of 26 \| (\d+) ", table, re.M), key=lambda r: int(r[1])
)
names, right, false = [r[0] for r in rows], [int(r[1]) for r in rows], [int(r[2]) for r in rows]

figure = Figure(figsize=(8, 3.6), layout="constrained")
axes = figure.add_subplot(title="26 of NIST's nonlinear regressions, in float32", xlim=(0, 26))
axes.bar_label(axes.barh(names, right, label="right answer"), label_type="center", color="white")
axes.barh(names, false, left=right, color="C1", label="wrong answer, reported as a success")
axes.set_xticks([])
axes.spines[:].set_visible(False)
figure.legend(loc="outside lower center", ncols=2, frameon=False)
figure.savefig(HERE / "right-answers.png", dpi=100)
