"""One page that sets each claim beside what was measured."""

from collections import Counter
from collections.abc import Mapping
from html import escape
from itertools import groupby

from hil.analysis.plotting import LEAST_ERRORS_DRAWN
from hil.studies.papers.figure import Claim, Figure
from hil.studies.papers.lab import Effort

_SOURCES = {
    "li": "Li, Ng and Han: Carrier Frequency Offset Mitigation in Asynchronous Cooperative OFDM "
    "Transmissions (2008)",
    "sreedhar": "Sreedhar and Chockalingam: Interference Mitigation in Cooperative SFBC-OFDM "
    "(2008)",
    "nasir": "Nasir, Durrani and Kennedy: Achieving cooperative diversity with multiple frequency "
    "offset estimation (2011)",
    "joint": "The joint receiver",
    "spreading": "DFT spreading",
    "coded": "Channel codes",
}
_CLASSES = {"holds": "good", "holds in part": "partly", "does not hold": "bad"}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: white }
h2 { margin-top: 3rem } img { max-width: 100%; max-height: 28rem }
table { border-collapse: collapse; width: 100%; table-layout: fixed }
th, td { text-align: left; vertical-align: top; padding: .4rem .6rem; border-top: 1px solid #ddd }
small { display: block; color: #555 }
.good { color: #00694c } .partly { color: #8a5a00 } .bad { color: #b3261e }
"""


def claims_page(figures: Mapping[str, Figure], effort: Effort) -> str:
    verdicts = Counter(
        claim.verdict for each in figures.values() for claim in each.claims if not claim.is_ours
    )
    counts = "; ".join(f"{verdict}: {verdicts[verdict]}" for verdict in _CLASSES)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>The papers, reproduced</title><style>{_STYLE}</style>",
        "<h1>The papers, reproduced</h1>",
        f"<p>The papers' claims &mdash; {counts}.</p>" if verdicts else "",
        f"<p>Each point ran to {effort.min_errors:,} bit errors or {effort.max_bits:,.0f} bits, "
        "and those of the cheapest curves four times as far. "
        f"Bars are 95 % intervals, and rates from fewer than {LEAST_ERRORS_DRAWN} errors are in "
        "the CSV only. The verdicts are computed from these numbers by the test under each claim, "
        "so one that is close to its limit can change with the length of the run.</p>",
    ]
    for source, names in groupby(figures, lambda name: name.partition("-")[0]):
        parts.append(f"<h2>{_SOURCES[source]}</h2>")
        parts += [_section(name, figures[name]) for name in names]
    return "\n".join([*parts, "</html>\n"])


def _section(name: str, figure: Figure) -> str:
    number, title = name.partition("-")[2], escape(figure.title)
    return "\n".join(
        [
            f'<h3 id="{name}">{f"Fig. {number}. " if number else ""}{title}</h3>',
            f'<p>{escape(figure.setup)} <a href="{name}.csv">CSV</a>, '
            f'<a href="{name}.pdf">PDF</a></p>',
            f'<img src="{name}.png" alt="{title}">',
            "<table><tr><th>Claim</th><th>Measured</th><th>Verdict</th></tr>",
            *map(_row, figure.claims),
            "</table>",
        ]
    )


def _row(claim: Claim) -> str:
    measured = "<br>".join(
        f"{'&check;' if check.passed else '&cross;'} {escape(check.measured)}"
        for check in claim.checks
    )
    text = ("<i>Ours:</i> " if claim.is_ours else "") + escape(claim.text)
    return (
        f"<tr><td>{text}<small>{escape(claim.test)}</small></td><td>{measured}</td>"
        f'<td><b class="{_CLASSES[claim.verdict]}">{claim.verdict}</b>'
        f"<small>{escape(claim.why)}</small></td></tr>"
    )
