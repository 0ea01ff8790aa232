"""What a study says about itself before its first iteration."""

from mpiprox import kernels
from mpiprox.engine.checkpointer import Checkpointer
from mpiprox.engine.distribution import LocalStudy
from mpiprox.engine.progress import Progress
from mpiprox.network.graph import some


def announce(local: LocalStudy, checkpointer: Checkpointer, progress: Progress) -> None:
    comm = local.comm
    study = local.study
    users, samples, dimension = study.shape
    groups = len(local.partition.groups)
    ranks = f"{comm.size} in {groups} groups" if groups > 1 else comm.size
    progress.note(
        f"users {users}, dimension {dimension}, samples {samples}, "
        f"iterations {study.keys.iterations}, ranks {ranks}, kernels {kernels.VARIANT}"
    )
    if comm.is_root and (links := study.network.usual_links).names:
        count = (
            f"{len(links.sender) // 2} two-way"
            if links.undirected
            else f"{len(links.sender)} one-way"
        )
        progress.note(f"network: {count} links between {some(list(links.names[:5]), users)}")
    if study.problem.summary:
        progress.note(f"data: {study.problem.summary}")
    if checkpointer.lasting:
        progress.note(f"output: {checkpointer.path}")
    if local.hint:
        progress.note(f"hint: {local.hint}")
    if kernels.AVAILABLE == ("numpy",):
        progress.warn(
            "no compiled kernels, so NumPy's run, much slower; reinstall with a C compiler"
        )
    elif kernels.REQUESTED != kernels.VARIANT:
        progress.warn(f"MPIPROX_KERNELS must be one of {', '.join(kernels.AVAILABLE)} here")
    for finding in local.findings:
        if finding.verdict == "fails":
            progress.warn(finding.sentence())
