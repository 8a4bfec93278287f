"""The commands that do not search: bound, check, compare, report and cases."""

import json
import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import jaxdispatch
from jaxdispatch.cli.console import say, say_table, tell
from jaxdispatch.cli.searching import CaseName, Device
from jaxdispatch.errors import InputError
from jaxdispatch.schema.case import Case

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


class Format(StrEnum):
    text = "text"
    csv = "csv"
    latex = "latex"


def _say_json(data: dict[str, object]) -> None:
    print(json.dumps({k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in data.items()}))


def bound(
    case: CaseName,
    as_json: Json = False,
    seconds: Annotated[
        float | None, typer.Option(metavar="S", help="Spend up to this long on higher bounds for cost and emission.")
    ] = None,
    device: Device = None,
) -> None:
    """Prove lower bounds on the cost and the emission; with --json, also on weighted sums along the front."""
    from jaxdispatch.api.bounding import check_seconds
    from jaxdispatch.reports.proofs import rounded_down

    check_seconds(seconds)  # before JAX loads
    loaded = jaxdispatch.load_case(case)
    jaxdispatch.configure(device=device)
    bounds = jaxdispatch.bound(loaded, seconds, device=device)
    if bounds.cost == math.inf:
        _say_infeasible(loaded, as_json, device)
        raise typer.Exit(1)
    if as_json:
        _say_json(bounds._asdict() | {"front": bounds.front})
        return
    for name, unit in (("cost", "$"), ("emission", loaded.emission_unit or ""))[: 1 + loaded.has_emission]:
        value = getattr(bounds, name)
        say(
            f"{name}: no proof was found" if value is None else f"{name}: at least {rounded_down(value)} {unit}".strip()
        )


def _say_infeasible(case: Case, as_json: bool, device: str | None) -> None:
    """The schedule that comes nearest shows which limits conflict."""
    from jaxdispatch.reports.wording import infeasibility_lines

    nearest = jaxdispatch.solve(case, bounds=False, device=device)
    if as_json:
        why = {
            "conflict": nearest.summary.get("exact", {}).get("conflict", []),
            "missed": nearest.summary.get("missed", []),
        }
        _say_json({"cost": None, "emission": None, "front": [], "infeasible": True, **why})
    else:
        say("\n".join(infeasibility_lines(nearest)))


def check(
    case: CaseName,
    schedule: Annotated[Path, typer.Argument(help="A table with the header `period` and the units' names.")],
    tolerance: Annotated[float, typer.Option(metavar="MW", help="Smaller misses are not violations.")] = 1e-5,
    as_json: Json = False,
    voltages: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A network's setpoints.  [default: SCHEDULE's .voltage_pu.csv]")
    ] = None,
    on: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A commitment as 0 and 1.  [default: on where there is output]")
    ] = None,
    demand_scale: Annotated[float, typer.Option(metavar="X", help="Check against the demand times this.")] = 1.0,
    dc_lines: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The DC lines' setpoints.  [default: SCHEDULE's .dc_lines.csv]")
    ] = None,
) -> None:
    """Score a schedule and list each constraint that it violates. Exits 1 if it is infeasible."""
    from jaxdispatch.results.tables import number

    loaded = jaxdispatch.load_case(case)
    found = jaxdispatch.check(
        loaded, schedule, tolerance, on=on, voltage_pu=voltages, dc_lines=dc_lines, demand_scale=demand_scale
    )
    if as_json:
        _say_json(found._asdict() | {"violations": [one._asdict() for one in found.violations]})
    else:
        say(f"cost: {number(found.cost)} $")
        if found.emission is not None:
            say(f"emission: {number(found.emission)} {loaded.emission_unit or ''}".strip())
        if found.feasible:
            say(f"feasible, to {tolerance:g} MW")
        else:
            say(f"infeasible; violations above {tolerance:g} MW: {len(found.violations)}")
            rows = [[v.constraint, v.unit or "", str(v.period), f"{v.size:.4g} {v.measure}"] for v in found.violations]
            say_table(["constraint", "unit", "period", "size"], rows, left=2)
    raise typer.Exit(0 if found.feasible else 1)


def compare(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR DIR...", help="Result folders of one case or several, and fronts as CSV or .xlsx."),
    ],
    reference: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A reference front, CSV or JSON.  [default: all runs together]")
    ] = None,
    format_: Annotated[Format, typer.Option("--format", help="What to print.")] = Format.text,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write compare.csv and compare.tex here.")
    ] = None,
) -> None:
    """Mean and deviation of IGD and hypervolume with rank-sum marks; of several cases, also mean ranks."""
    from jaxdispatch.results.tables import csv_rows

    rows = jaxdispatch.compare(folders, reference)
    if out:
        rows.save(out)
    if format_ == Format.csv:
        csv_rows(sys.stdout, list(rows[0]), [list(row.values()) for row in rows])
        for note in rows.notes:
            tell(note)
    elif format_ == Format.latex:
        say(rows.to_latex().rstrip())
    else:
        say(str(rows))


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")]) -> None:
    """Rebuild report.html, and write the figures as PNG and PDF."""
    from jaxdispatch.api.reporting import rebuild_report

    for path in rebuild_report(folder):
        say(str(path))


def cases(
    name: Annotated[str | None, typer.Argument(help="A bundled name, or a path.")] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Write it as .json, .xlsx, or a folder of CSV files (no suffix)."),
    ] = None,
) -> None:
    """List the bundled cases with their sources, describe one, or export one to edit."""
    if export:
        if name is None:
            raise InputError("name the case to export: jaxdispatch cases deed10 --export my.xlsx")
        jaxdispatch.save_case(name, export)
        say(f"Wrote {export}")
        return
    listed = [jaxdispatch.load_case(one) for one in ([name] if name else jaxdispatch.bundled_cases())]
    rows = [
        [c.name, c.kind, "cost" + ", emission" * c.has_emission, f"{len(c.units)} x {c.periods}", c.source or ""]
        for c in listed
    ]
    say_table(["case", "kind", "objectives", "units x periods", "source"], rows, left=5)
    for note in (listed[0].notes or ()) if name else ():
        say(f"Note: {note}")
