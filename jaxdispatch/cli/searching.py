"""The commands that search: solve, sweep and study."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxdispatch
from jaxdispatch.algorithms.presets import PRESETS
from jaxdispatch.cli.console import progress_bar, say, say_table, tell
from jaxdispatch.errors import InputError

if TYPE_CHECKING:
    from jaxdispatch.api.answers import Result
    from jaxdispatch.runs.job import Job
    from jaxdispatch.runs.request import Request

CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A bundled name, a .json, .m, .mat or .xlsx file, or a CSV folder.")
]
Algorithm = Annotated[
    str | None, typer.Option(metavar="NAME", help=f"One of: {', '.join(PRESETS)}; or FILE.py:NAME.  [default: memetic]")
]
Objectives = Annotated[
    list[str] | None, typer.Option(metavar="FILE.py:NAME", help="One more, or a network's losses or voltage_deviation.")
]
Constraints = Annotated[list[str] | None, typer.Option(metavar="FILE.py:NAME", help="One more, met at 0 or below.")]
Runs = Annotated[int, typer.Option(metavar="R", help="Independent runs, made as one batch.")]
Evaluations = Annotated[
    int | None, typer.Option(metavar="N", help="The budget of one run.  [default: the algorithm's own]")
]
Seed = Annotated[int, typer.Option(metavar="S", help="The same seed gives the same result.")]
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting; repeatable.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The result folder.  [default: under results/]")]
Precision = Annotated[str, typer.Option(metavar="float64|float32", help="Of the search; answers are always float64.")]
Device = Annotated[
    str | None,
    typer.Option(metavar="cpu|gpu", help="[default: a GPU if JAX sees one, but the CPU for a few runs of memetic]"),
]
Memory = Annotated[
    float | None, typer.Option(metavar="MB", help="Memory for the runs made at one time.  [default: half of the free]")
]
Gap = Annotated[
    float | None, typer.Option(metavar="SHARE", help="The default solver stops at this proven gap.  [default: 1e-4]")
]
Seconds = Annotated[
    float | None, typer.Option(metavar="S", help="Or after so long on a programme; in a sweep, for each scenario.")
]


def solve(
    case: CaseName,
    algorithm: Algorithm = None,
    runs: Runs = 1,
    evaluations: Evaluations = None,
    seed: Seed = 0,
    set_: Settings = None,
    out: Out = None,
    precision: Precision = "float64",
    device: Device = None,
    memory: Memory = None,
    bounds: Annotated[bool, typer.Option(help="Prove how close the ends of the front are to optimal.")] = True,
    objective: Objectives = None,
    constraint: Constraints = None,
    emission_cap: Annotated[
        float | None, typer.Option(metavar="E", help="Search for the cheapest schedule that emits at most this.")
    ] = None,
    carbon_price: Annotated[
        float | None, typer.Option(metavar="P", help="Search for the lowest cost + P x emission.")
    ] = None,
    gap: Gap = None,
    seconds: Seconds = None,
) -> None:
    """Find the front of cost against emission, and write a result folder. Repeat a stopped command to go on."""
    from jaxdispatch.api.pipeline import Interrupted, Placement
    from jaxdispatch.api.solving import solve_job
    from jaxdispatch.runs.request import Request
    from jaxdispatch.runs.specification import spec_of, with_goal

    _configure_for_files(device, algorithm, objective, constraint)
    spec = with_goal(spec_of(case, objective, constraint), emission_cap, carbon_price)
    settings = _pairs("--set", set_)
    request = Request(
        spec, algorithm, settings, {}, {}, runs, evaluations, seed, precision, device, gap=gap, seconds=seconds
    )
    job, out = _begin(request, out)
    try:
        with progress_bar() as progress:
            result = solve_job(job, Placement(out, memory, None, progress), bounds)
    except Interrupted as stopped:
        if stopped.result:
            _show(stopped.result, out)
        raise _interrupted() from None
    _show(result, out)
    raise typer.Exit(0 if result.meets_cap else 1)


def sweep(
    case: CaseName,
    grid: Annotated[
        list[str] | None, typer.Option(metavar="KEY=V1,V2,...", help="A setting, algorithm or UNIT.COLUMN; repeatable.")
    ] = None,
    algorithm: Algorithm = None,
    runs: Runs = 1,
    evaluations: Evaluations = None,
    seed: Seed = 0,
    set_: Settings = None,
    out: Out = None,
    precision: Precision = "float64",
    device: Device = None,
    memory: Memory = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    scenarios: Annotated[
        str | None, typer.Option(metavar="FILE", help="Demands in columns, or any figures beside a column 'scenario'.")
    ] = None,
    keep_schedules: Annotated[bool, typer.Option("--keep-schedules", help="Also write solutions.npz.")] = False,
    keep_prices: Annotated[bool, typer.Option("--keep-prices", help="On a network, also write prices.npz.")] = False,
    objective: Objectives = None,
    constraint: Constraints = None,
    gap: Gap = None,
    seconds: Seconds = None,
) -> None:
    """Run every combination of settings with the same seeds, and rank them. Repeat a stopped command to go on."""
    from jaxdispatch.api.pipeline import Interrupted, Placement
    from jaxdispatch.api.sweeping import sweep_job
    from jaxdispatch.formats.scenarios import load_scenarios
    from jaxdispatch.reports.wording import ranking_table, sweep_lines
    from jaxdispatch.runs.request import Request
    from jaxdispatch.runs.specification import spec_of

    _configure_for_files(device, algorithm, objective, constraint, grid)
    spec, settings = spec_of(case, objective, constraint), _pairs("--set", set_)
    axes = {key: [value.strip() for value in values.split(",")] for key, values in _pairs("--grid", grid).items()}
    named = {} if scenarios is None else load_scenarios(scenarios, spec.case)
    request = Request(
        spec, algorithm, settings, axes, named, runs, evaluations, seed, precision, device, gap=gap, seconds=seconds
    )
    request = replace(request, keep_schedules=keep_schedules, keep_prices=keep_prices, scenario_file=str(scenarios))
    job, out = _begin(request, out)
    try:
        with progress_bar() as progress:
            swept = sweep_job(job, Placement(out, memory, scheduler, progress))
    except Interrupted:
        raise _interrupted() from None
    say_table(*ranking_table(swept), left=0)
    say("\n".join(sweep_lines(swept)) + f" Results are in {out}")
    raise typer.Exit(0 if swept.feasible else 1)


def study(
    cases: Annotated[list[str], typer.Argument(metavar="CASE...", help="Bundled names, or files.")],
    algorithms: Annotated[
        str, typer.Option(metavar="A,B,...", help="Names, or FILE.py:NAME. Marks are against the first.")
    ],
    runs: Runs = 20,
    evaluations: Annotated[int, typer.Option(metavar="N", help="The budget of every run.")] = 100_000,
    seed: Seed = 0,
    set_: Settings = None,
    reference: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Reference fronts, as for compare.  [default: all runs together]"),
    ] = None,
    out: Out = None,
    precision: Precision = "float64",
    device: Device = None,
    memory: Memory = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    bounds: Annotated[bool, typer.Option(help="Prove each case's bounds, and draw them.")] = True,
    gap: Gap = None,
    seconds: Seconds = None,
) -> None:
    """Run every algorithm on every case, and write a paper's tables and figures. Repeat a stopped command to go on."""
    from jaxdispatch.api.pipeline import Interrupted, Placement
    from jaxdispatch.api.studying import plan_study, run_study
    from jaxdispatch.formats.files import user_path
    from jaxdispatch.runs.request import Request
    from jaxdispatch.runs.specification import digest

    _configure_for_files(device, algorithms)
    request = partial(
        Request,
        runs=runs,
        evaluations=evaluations,
        seed=seed,
        precision=precision,
        device=device,
        gap=gap,
        seconds=seconds,
    )
    plan = plan_study(
        cases, [name.strip() for name in algorithms.split(",")], _pairs("--set", set_), reference, request
    )
    identities = [job.identity for jobs in plan.jobs.values() for job in jobs.values()]
    out = user_path(out) if out else Path("results", f"study-{digest(identities)[:6]}")
    jaxdispatch.configure(device=device)
    try:
        with progress_bar() as progress:
            found = run_study(plan, Placement(out, memory, scheduler, progress), bounds)
    except Interrupted:
        raise _interrupted() from None
    say(f"{found}\nResults are in {out}")
    raise typer.Exit(0 if len(found.solved) == len(cases) else 1)


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = {}
    for item in given or ():
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in pairs:
            raise InputError(f"{flag} {item}: write KEY=VALUE, and give each key once")
        pairs[key] = value
    return pairs


def _configure_for_files(device: str | None, *arguments: object) -> None:
    """A user's file may start JAX, whose devices are then fixed. Without one, bad input is refused before JAX loads."""
    if ".py:" in str(arguments):
        jaxdispatch.configure(device=device)


def _begin(request: "Request", out: Path | None) -> tuple["Job", Path]:
    from jaxdispatch.formats.files import user_path
    from jaxdispatch.runs.claims import default_folder
    from jaxdispatch.runs.request import make_job

    job = make_job(request)
    out = user_path(out) if out else default_folder(job)
    jaxdispatch.configure(device=job.device)
    return job, out


def _interrupted() -> typer.Exit:
    tell("Interrupted. The progress is saved: repeat the command to go on.")
    return typer.Exit(130)


def _show(result: "Result", out: Path) -> None:
    from jaxdispatch.reports.proofs import gap_lines
    from jaxdispatch.reports.wording import alert_lines, detail_lines, headline, highlight_table

    say(f"{result.name}: {headline(result)}")
    if result.feasible:
        say_table(*highlight_table(result))
        for line in gap_lines(result) + detail_lines(result):
            say(line)
    for line in alert_lines(result):
        say(line)
    say(f"Results are in {out}")
