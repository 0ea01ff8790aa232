"""What a study says about itself before its first iteration."""

from mpiprox import kernels
from mpiprox.engine.checkpointer import Checkpointer
from mpiprox.engine.distribution import Distribution
from mpiprox.engine.progress import Progress
from mpiprox.engine.study import Study
from mpiprox.network.graph import some
from mpiprox.parallel.communicator import Communicator


def announce(
    comm: Communicator,
    study: Study,
    distribution: Distribution,
    checkpointer: Checkpointer,
    progress: Progress,
) -> None:
    users, samples, dimension = study.shape
    groups = len(distribution.partition.groups)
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
    if distribution.hint:
        progress.note(f"hint: {distribution.hint}")
    if kernels.AVAILABLE == ("numpy",):
        progress.warn(
            "no compiled kernels, so NumPy's run, much slower; reinstall with a C compiler"
        )
    elif kernels.REQUESTED != kernels.VARIANT:
        progress.warn(f"MPIPROX_KERNELS must be one of {', '.join(kernels.AVAILABLE)} here")
    for finding in checkpointer.header.findings:
        if finding.verdict == "fails":
            progress.warn(finding.sentence())
