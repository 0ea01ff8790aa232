"""A report on one or more result files."""

import itertools
import json
import os
import shlex
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpiprox.analysis import published, tables
from mpiprox.analysis.page import Page
from mpiprox.analysis.tables import Cell, Table
from mpiprox.errors import InputError
from mpiprox.results.lock import Lock
from mpiprox.results.result import Result, load
from mpiprox.tally import TIME_PARTS

Source = Result | str | os.PathLike[str]


def write_report(
    results: Source | Sequence[Source],
    folder: str | os.PathLike[str] | None = None,
    *,
    force: bool = False,
) -> Path:
    """Write index.html, with the figures as PNG and PDF and the tables as CSV and LaTeX beside it.

    Returns the page's path. The folder is by default a new one named after the first result.
    """
    opened = _opened(results)
    if folder is None:
        folder = next(name for name in _folder_names(opened) if force or not os.path.lexists(name))
    return _save(_files(opened), folder, force)


def write_report_once(results: Sequence[Source], folder: Path | None, *, force: bool) -> Path:
    """For the processes of a launcher, of which several may be asked for the very same report."""
    files = _files(opened := _opened(results))
    names = _folder_names(opened) if folder is None else iter([str(folder)])
    first = next(names)
    try:
        Path(first).parent.mkdir(parents=True, exist_ok=True)
        lock = Lock(Path(first).absolute(), brief=True)
    except OSError as error:
        raise InputError(f"cannot write the report to {first}: {error.strerror}") from None
    try:
        for name in itertools.chain([first], names):
            page = Path(name, "index.html")
            if page.is_file() and page.read_bytes() == files["index.html"]:
                return page
            if force or not os.path.lexists(name):
                break
        return _save(files, name, force)
    finally:
        lock.release()


def _opened(results: Source | Sequence[Source]) -> list[Result]:
    sources = [results] if isinstance(results, Result | str | os.PathLike) else results
    return [source if isinstance(source, Result) else load(source) for source in sources]


def _folder_names(results: list[Result]) -> Iterator[str]:
    yield (first := f"{results[0].path.stem}-report")
    yield from (f"{first}-{n}" for n in itertools.count(2))


def _files(results: list[Result]) -> dict[str, bytes]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        page = _page(results)
    return page.files | {"index.html": page.html().encode(errors="replace")}


def _save(files: dict[str, bytes], folder: str | os.PathLike[str], force: bool) -> Path:
    if not force and (taken := [name for name in files if Path(folder, name).exists()]):
        raise InputError(f"{Path(folder, taken[-1])} exists; --force replaces it")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write the report to {folder}: {error.strerror}") from None
    return Path(folder, "index.html")


def _page(results: list[Result]) -> Page:
    from mpiprox.analysis import figures

    stems = [result.path.stem for result in results]
    titles = stems if len(set(stems)) == len(stems) else [str(result.path) for result in results]
    # A file's name need not be UTF-8.
    titles = [os.fsencode(title).decode(errors="replace") for title in titles]
    several = len(results) > 1
    curves = [
        (f"{title}: " * several + name, run, result)
        for title, result in zip(titles, results, strict=True)
        for name, run in result.items()
    ]
    page = Page(f"mpiprox report: {', '.join(titles)}")
    for n, (title, result) in enumerate(zip(titles, results, strict=True), 1):
        page.heading("Summary" + f" of {title}" * several)
        _summary(page, result, f"{n}-" * several)

    page.heading("Convergence")
    bands = (
        "Lines are medians over the samples, and bands span their 10th to 90th percentile. "
        "A curve that leaves a logarithmic axis at the bottom is exactly zero there."
    )
    page.figure("convergence", figures.convergence(curves, by_messages=False), bands)
    caption = "The same, against the messages that the users of one sample have sent."
    page.figure("communication", figures.convergence(curves, by_messages=True), caption)
    if any(map(tables.has_optimum, results)):
        caption = "First sample. If the optimum is not unique, this need not fall to zero."
        page.figure("distance", figures.distance(curves), caption)
    terms = {
        label: result.group["theory"][run.name]
        for label, run, result in curves
        if f"theory/{run.name}" in result.group
    }
    if terms:
        page.heading("The terms of the rate propositions")
        caption = (
            "First sample, numbered as for the proximal algorithm. The theorem says that each sum "
            "stays finite. Iterations between saved ones are interpolated."
        )
        page.figure("theory", figures.theory(terms), caption)

    page.heading("Where the time went")
    page.figure(
        "time",
        figures.time_spent(curves),
        "Syncing and verifying a run's last write is not counted.",
    )
    rows: list[list[Cell]] = [
        [
            label,
            *(round(s, 3) for s in tables.seconds(run)),
            run.mpi_messages,
            run.mpi_bytes,
        ]
        for label, run, _ in curves
    ]
    columns = ["run", *TIME_PARTS, "MPI messages", "MPI bytes"]
    page.table(Table("time", "Seconds, and what the iterations sent between ranks", columns, rows))
    page.table(tables.cost_table({label: run for label, run, _ in curves}))

    for n, (title, result) in enumerate(zip(titles, results, strict=True), 1):
        prefix, of_file = f"{n}-" * several, f" of {title}" * several
        if groups := tables.group_tables(result):
            page.heading("Group tables" + of_file)
            for table in groups:
                page.table(table, prefix)
        page.heading("Network and assumptions" + of_file)
        if len(result.group["network/owner"]) <= figures.MOST_USERS_DRAWN:
            page.figure(
                f"{prefix}network", figures.network(result), "Every link that the schedule uses."
            )
        else:
            page.paragraph(
                f"Networks of more than {figures.MOST_USERS_DRAWN:,} users are not drawn."
            )
        page.table(_assumptions(result), prefix)
        page.heading("The experiment" + of_file)
        page.listing(result.experiment)
    return page


def _summary(page: Page, result: Result, prefix: str) -> None:
    settings, hosts = tables.settings_of(result), result.part("ranks").host
    page.paragraph(
        f"Problem {tables.name_of(settings['problem'])}: users {settings['users']}, dimension "
        f"{settings['dimension']}, samples {settings['samples']}. Run by {result.package} with "
        f"ranks {len(hosts)}, hosts {len(set(hosts))}, kernels {result.kernels}, "
        f"{result.mpi_library}."
    )
    page.table(tables.summary_table(result), prefix)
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
        if row[0] == "a common point" and result.reference:
            verdict = "fails" if result.reference.status == "infeasible" else "holds"
            row[1:3] = verdict, "decided by the central solver"
    title = "The methods' assumptions; mpiprox check adds the spectral gap and the window"
    return Table("assumptions", title, ["assumption", "verdict", "detail", "methods"], rows)
