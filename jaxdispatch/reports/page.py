"""report.html: one file, with no script and nothing to fetch."""

import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

from jaxdispatch.reports.figures import draw, figures_of
from jaxdispatch.reports.result import Result
from jaxdispatch.reports.wording import alert_lines, gap_lines, headline, highlight_table, network_lines, number
from jaxdispatch.runs.storage import writing

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff }
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { margin-bottom: 0; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin: 2.2rem 0 .5rem }
.note { color: #55626f; margin-top: .2rem } .alert { background: #fdf0e6; padding: .6rem 1rem }
svg { width: 100%; height: auto } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #dde3e9; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
pre { background: #f3f5f7; padding: .8rem; white-space: pre-wrap; overflow-wrap: anywhere }
@media print { h2 { break-after: avoid } svg { break-inside: avoid } }
"""


def _tag(name: str, text: object, style: str = "") -> str:
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = ["".join(_tag("th", cell) for cell in header), *("".join(_tag("td", cell) for cell in row) for row in rows)]
    return '<div class="wide"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def write_page(result: Result, path: Path) -> None:
    case, summary = result.case, result.summary
    body = [
        _tag("h1", case.name),
        _tag("p", f"A {case.kind} case of {len(case.units)} units, by {headline(result)}.", "note"),
    ]
    body += [_tag("p", line, "alert") for line in alert_lines(result)]
    if result.feasible:
        body.append(_table(*highlight_table(result)))
        body += [_tag("p", line) for line in gap_lines(result) + network_lines(result)]
    for name, (caption, make) in figures_of(result).items():
        drawing = io.BytesIO()
        draw(make(), drawing, "svg")
        svg = drawing.getvalue().decode()
        body += [
            _tag("h2", caption),
            f'<div id="{name}" role="img" aria-label="{escape(caption)}">{svg[svg.index("<svg") :]}</div>',
        ]
    facts = {name: summary[name] for name in ("algorithm", "runs", "evaluations", "seed", "precision")}
    facts |= summary["settings"]
    rows = [[name, number(value) if isinstance(value, float) else value] for name, value in facts.items()]
    body += [_tag("h2", "To repeat it"), _tag("pre", summary["repeat"]), _table(["setting", "value"], rows)]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    body += ["<br>", *(_tag("p", note, "note") for note in (case.source, *(case.notes or ()), versions) if note)]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<link rel="icon" href="data:,">{_tag("title", f"{case.name}: jaxdispatch")}<style>{_STYLE}</style>'
    with writing(path) as file:
        file.write(
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"
        )
