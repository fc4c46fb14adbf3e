"""Measure the papers' figures and write each as a plot and a CSV, with one page of verdicts."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from captures.atomic import atomic_file
from hil.runtime.parallel import Pool, usable_cores
from hil.studies.montecarlo import Progress
from hil.studies.papers import joint, li, li_rivals, nasir, spreading, sreedhar
from hil.studies.papers.figure import Figure
from hil.studies.papers.lab import FULL, QUICK, Lab
from hil.studies.papers.page import claims_page
from hil.studies.papers.plot import as_csv, render
from waveforms.errors import InputError
from waveforms.settings import suggest

PAGE_NAME = "index.html"
FIGURES: dict[str, Callable[[Lab], Figure]] = {
    "li-4": li.figure_4,
    "li-5": li.figure_5,
    "li-6": li.figure_6,
    "li-7": li.figure_7,
    "li-8": li_rivals.figure_8,
    "li-9": li_rivals.figure_9,
    "sreedhar-4": sreedhar.figure_4,
    "sreedhar-5": sreedhar.figure_5,
    "sreedhar-6": sreedhar.figure_6,
    "sreedhar-7": sreedhar.figure_7,
    "sreedhar-8": sreedhar.figure_8,
    "sreedhar-9": sreedhar.figure_9,
    "nasir-2": nasir.figure_2,
    "nasir-3": nasir.figure_3,
    "nasir-4": nasir.figure_4,
    "joint": joint.figure,
    "spreading": spreading.uncoded_figure,
    "coded": spreading.coded_figure,
}


def choose_figures(name: str) -> list[str]:
    """`all`, a first author, or one figure: `li-4`, also spelt `li4` or `Li Fig. 4`."""
    words = re.findall(r"[a-z]+|\d+", re.sub(r"fig(ure)?|2008|2011", " ", name.lower()))
    key = "-".join(words)
    chosen = [each for each in FIGURES if key in ("all", each, each.partition("-")[0])]
    if not chosen:
        known = dict.fromkeys(["all", *(each.partition("-")[0] for each in FIGURES), *FIGURES])
        raise InputError(f"unknown figure {name!r}: {suggest(key, known)}")
    return chosen


def reproduce(
    name: str,
    out: str | os.PathLike[str],
    *,
    quick: bool = False,
    workers: int | None = 1,
    scheduler: str | None = None,
    on_progress: Progress | None = None,
    on_figure: Callable[[str, Figure], None] | None = None,
) -> dict[str, Figure]:
    """Write NAME.png, NAME.pdf and NAME.csv into the folder `out`, and its `index.html`.

    With `workers` None it uses every core. What was finished stays if the run is interrupted.
    """
    names, folder = choose_figures(name), Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, and the figures need a folder")
    figures: dict[str, Figure] = {}
    with Pool(usable_cores() if workers is None else workers, scheduler) as pool:
        folder.mkdir(parents=True, exist_ok=True)
        lab = Lab(pool, QUICK if quick else FULL, on_progress)
        for each in names:
            figure = figures[each] = FIGURES[each](lab)
            for file_name, content in {
                f"{each}.csv": as_csv(figure).encode(),
                f"{each}.png": render(figure, "png"),
                f"{each}.pdf": render(figure, "pdf"),
                PAGE_NAME: claims_page(figures, lab.effort).encode(),
            }.items():
                with atomic_file(folder / file_name) as file:
                    file.write(content)
            if on_figure:
                on_figure(each, figure)
    return figures


def claim_rows(figures: dict[str, Figure]) -> list[dict[str, Any]]:
    """The page's table in JSON values."""
    return [
        {
            "figure": name,
            "source": "hil-bench" if claim.is_ours else "paper",
            "claim": claim.text,
            "test": claim.test,
            "measured": [check.measured for check in claim.checks],
            "verdict": claim.verdict,
            "why": claim.why,
        }
        for name, figure in figures.items()
        for claim in figure.claims
    ]
