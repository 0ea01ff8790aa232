"""The report on one result file, or on several."""

import json
import shlex

from mpiprox.common.counters import TIME_PARTS
from mpiprox.common.status import Status
from mpiprox.reporting import figures, published, tables
from mpiprox.reporting.comparison_page import BANDS, add_comparison
from mpiprox.reporting.page import Page
from mpiprox.reporting.panels import Multiples, line_keys
from mpiprox.results.result import Result, Run
from mpiprox.views.cases import Case, varying
from mpiprox.views.curves import leading_measure
from mpiprox.views.summaries import repeats_the_objective
from mpiprox.views.table import Cell, Table

#: The measures that get no figure under their own name.
_NOT_DRAWN = "worst_user_distance", "distance", "total_objective", "error"
_AGAINST_MESSAGES = "total_objective", "worst_feasibility", "worst_disagreement", "gap"
_COLUMNS = (
    "k is the iteration. F is a user's objective at its own estimate, and D is how far that "
    "estimate moves when it is projected onto each of the user's sets in turn. A user's "
    "disagreement is its distance from the average of all estimates. The worst is over all users "
    "and samples."
)
_WITH_OPTIMUM = (
    " The gap is (sum of F − f*)/|f*|, where f* is the optimal value. A user's distance is "
    "‖x − x*‖/‖x*‖, where x* is the solution."
)


def result_page(results: dict[str, Result], compared: list[Case]) -> Page:
    """The results are given by their titles. The page starts by comparing any `compared` runs."""
    several = len(results) > 1
    page = Page(f"mpiprox report: {f'{len(results)} results' if compared else ', '.join(results)}")
    if compared:
        add_comparison(page, compared)
    runs: dict[str, Run] = {}
    cases = []
    for n, (title, result) in enumerate(results.items(), 1):
        page.heading(f"Summary of {title}" if several else "Summary")
        _summary(page, result, f"{n}-" if several else "")
        runs |= {f"{title}: {name}" if several else name: run for name, run in result.items()}
        cases += [Case(run, {"file": title}) for run in result.values()]
    if compared:
        multiples = Multiples(cases, varying(cases), [], most_lines=len(cases))
        _convergence(page, "Convergence of every run", cases, multiples)
    else:
        _convergence(page, "Convergence", cases, Multiples(cases, line_keys(cases), []))
    _theory(page, runs)
    _costs(page, runs)
    for n, (title, result) in enumerate(results.items(), 1):
        _setting(page, result, *((f"{n}-", f" of {title}") if several else ("", "")))
    return page


def _convergence(page: Page, heading: str, cases: list[Case], multiples: Multiples) -> None:
    leading = leading_measure(cases)
    wanted = {"distance": (leading if "distance" in leading else "distance", "iteration")}
    wanted["convergence"] = "total_objective", "iteration"
    for measure in dict.fromkeys(name for case in cases for name in case.measures):
        if measure not in _NOT_DRAWN and not repeats_the_objective(cases, measure):
            wanted[f"convergence-{measure}"] = measure, "iteration"
    wanted["communication"] = leading, "bits"
    wanted |= {f"communication-{measure}": (measure, "messages") for measure in _AGAINST_MESSAGES}
    drawn, shown = {}, []
    for name, (measure, axis) in wanted.items():
        # Scripts may count on the three figures with plain names.
        is_plain = name in ("distance", "convergence", "communication")
        panels = multiples.panels(measure, axis, even_if_flat=is_plain)
        for n, panel in enumerate(panels):
            drawn[f"{name}-{n + 1}" if n else name] = multiples.alone(panel, panels, measure, axis)
            shown.append(measure)
    if drawn:
        page.heading(heading)
        page.figures(drawn, BANDS.format("the samples"))
        page.define(list(dict.fromkeys(shown)))


def _theory(page: Page, runs: dict[str, Run]) -> None:
    stored = {label: run.group.file.get(f"theory/{run.name}") for label, run in runs.items()}
    if drawn := figures.theory({label: own for label, own in stored.items() if own}):
        page.heading("The terms of the rate propositions")
        caption = (
            "First sample, numbered as for the proximal algorithm. X is the intersection of all "
            "sets, v_i a user's average of its neighbours, z_i its projection onto X, and α the "
            "step. The theorem says that each sum stays finite. Iterations between saved ones are "
            "interpolated."
        )
        page.figures(drawn, caption)


def _costs(page: Page, runs: dict[str, Run]) -> None:
    page.heading("Where the time went")
    caption = "Syncing and verifying a run's last write is not counted."
    page.figures({"time": figures.time_spent(runs)}, caption)
    rows: list[list[Cell]] = []
    for label, run in runs.items():
        seconds = [round(part, 3) for part in tables.seconds(run)]
        rows.append([label, *seconds, run.user_messages, run.mpi_messages, run.mpi_bytes])
    columns = ["run", *TIME_PARTS, "user messages", "MPI messages", "MPI bytes"]
    page.table(Table("time", "Seconds, and what the iterations sent", columns, rows))
    page.table(tables.cost_table(runs))


def _setting(page: Page, result: Result, prefix: str, of_file: str) -> None:
    if groups := tables.group_tables(result):
        page.heading("Group tables" + of_file)
        for table in groups:
            page.table(table, prefix)
    page.heading("Network and assumptions" + of_file)
    if len(result.group["network/owner"]) <= figures.MOST_USERS_DRAWN:
        caption = "Every link that the schedule uses."
        page.figures({f"{prefix}network": figures.network(result)}, caption)
    else:
        page.paragraph(f"Networks of more than {figures.MOST_USERS_DRAWN:,} users are not drawn.")
    page.table(_assumptions(result), prefix, is_prose=True)
    page.heading("The experiment" + of_file)
    page.listing(result.experiment)


def _summary(page: Page, result: Result, prefix: str) -> None:
    settings, hosts = tables.settings_of(result), result.part("ranks").host
    page.paragraph(
        f"Problem {tables.name_of(settings['problem'])}: users {settings['users']}, dimension "
        f"{settings['dimension']}, samples {settings['samples']}. Run by {result.package} with "
        f"ranks {len(hosts)}, hosts {len(set(hosts))}, kernels {result.kernels}, "
        f"{result.mpi_library}."
    )
    page.table(tables.summary_table(result), prefix)
    has_optimum = any(run.has_optimum for run in result.values())
    page.paragraph(_COLUMNS + _WITH_OPTIMUM if has_optimum else _COLUMNS)
    page.items([f"{name}: {run.message}" for name, run in result.items()])
    if result.reference is None:
        page.paragraph(
            "There is no reference solution, so nothing here tells how far a run is from the "
            "optimum. This adds one:"
        )
        page.listing(f"mpiprox reference {shlex.quote(str(result.path))}")
    else:
        page.paragraph(tables.reference_line(result))
    if ours := published.our_means(result):
        page.heading("Beside the paper")
        page.table(published.comparison(ours), prefix)
        page.items(published.claims(ours, result.reference.value if result.reference else None))


def _assumptions(result: Result) -> Table:
    rows = [
        [
            found["assumption"],
            found["verdict"],
            found["detail"],
            ", ".join(found.get("methods", [])),
        ]
        for found in json.loads(result.assumptions)
    ]
    for row in rows:
        if row[0] == "a common point" and result.reference and result.reference.seconds:
            verdict = "fails" if result.reference.status == Status.INFEASIBLE else "holds"
            row[1:3] = verdict, "decided by the central solver"
    title = "The methods' assumptions; mpiprox check adds the spectral gap and the window"
    return Table("assumptions", title, ["assumption", "verdict", "detail", "methods"], rows)
