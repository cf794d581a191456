"""The lines and the seconds of each recipe in docs/fits.md, beside the tool that it replaces."""

import inspect
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from tqdm import tqdm

from experiments.benchmarks import recipe_peers as peers
from experiments.benchmarks.timing import in_new_process
from experiments.results import Result, Table

_GUIDE = Path(__file__).parents[2] / "docs" / "fits.md"


class Peer(NamedTuple):
    name: str
    function: Callable[..., Any]
    ours: str  # the numbers that it returns, by the variables of our recipe


PEERS = {
    "A spectrum with a fixed and a bounded parameter": Peer(
        "lmfit", peers.spectrum, "fit.params['height'], fit.params['width']"
    ),
    "Tied parameters": Peer("lmfit", peers.tied, "second, error"),
    "A global fit with shared parameters": Peer("lmfit", peers.shared, "table.iloc[61, :2]"),
    "An image with missing pixels": Peer("lmfit", peers.image, "found.errors"),
    "Outliers": Peer("SciPy", peers.outliers, "found.to_dataframe()['value']"),
    "A likelihood with a profile and a band": Peer(
        "iminuit", peers.likelihood, "intervals.upper[1], band[20]"
    ),
    "A bootstrap": Peer("SciPy", peers.bootstrap, "spread"),
    "Many starts": Peer("SciPy", peers.starts, "fit.params[0], fit.value"),
    "A differential equation": Peer("SciPy", peers.ode, "found.errors"),
}


def blocks_of(title: str) -> tuple[str, str]:
    """The code that loads the data of this recipe and of those before it, and the recipe itself."""
    preamble, *sections = re.split(r"^## ", _GUIDE.read_text(), flags=re.M)
    code = lambda text: re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)
    titles = [section.partition("\n")[0] for section in sections]
    so_far = [code(section) for section in sections[: titles.index(title) + 1]]
    recipe = re.sub(r"^(assert |print\().*\n", "", so_far[-1][1], flags=re.M)
    return "".join([*code(preamble), *(data for data, _ in so_far)]), recipe


def lines_of(title: str) -> tuple[int, int]:
    """Ours and the peer's, without blank ones."""
    theirs = inspect.getsource(PEERS[title].function).splitlines()[1:-1]
    ours = blocks_of(title)[1].splitlines()
    return sum(bool(line.strip()) for line in ours), sum(bool(line.strip()) for line in theirs)


def measured(title: str, is_ours: bool) -> tuple[list[float], np.ndarray]:
    """The seconds of a first run and of a second, and the numbers to compare."""
    matplotlib.use("agg")
    (data, recipe), peer, seconds = blocks_of(title), PEERS[title], []
    names: dict[str, Any] = {}
    exec(data, names)
    arguments = [names[name] for name in inspect.signature(peer.function).parameters]
    for _ in range(2):
        begin = time.perf_counter()
        if is_ours:
            exec(recipe, names)
        numbers = np.array(eval(peer.ours, names) if is_ours else peer.function(*arguments), float)
        seconds.append(time.perf_counter() - begin)
    return seconds, numbers


def run(directory: Path | None, quick: bool) -> Result:
    rows = []
    for title in tqdm(["Outliers"] if quick else PEERS):
        (ours, found), (theirs, expected) = (
            in_new_process(measured, title, is_ours) for is_ours in (True, False)
        )
        difference = float(np.max(abs(found / expected - 1)))
        rows.append([title, PEERS[title].name, *lines_of(title), *ours, theirs[0], difference])
    columns = ["recipe", "peer", "our lines", "theirs", "our first run, s", "a later one, s"]
    table = Table("Recipes", [*columns, "theirs, s", "largest relative difference"], rows)
    return Result({"dtype": "float32", "quick": quick}, [], [table])
