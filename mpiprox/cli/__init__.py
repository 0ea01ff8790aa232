"""The `mpiprox` command: flags, messages and exit codes."""

import os
import sys
import time

from mpiprox.common import console
from mpiprox.common.errors import Failure, Stopped
from mpiprox.engine import signals
from mpiprox.parallel.leaving import TIME_TO_PRINT
from mpiprox.parallel.world import launcher

_THREAD_LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


def main(arguments: list[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    # This must precede the import of NumPy, or every rank starts a thread for every core.
    for variable in _THREAD_LIMITS:
        os.environ[variable] = "1"
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments[:1] in (["run"], ["solve"], ["sweep"]):
        # The handlers are never removed: a signal may come during the imports, or during the exit.
        signals.listen()
    from mpiprox.cli.commands import dispatch, is_a_job_of_each_process

    try:
        return dispatch(arguments)
    except Failure as error:
        speaks = launcher()[2] == 0 or is_a_job_of_each_process(arguments)
        if error.printed_here or (error.printed_here is None and speaks):
            kind = "" if isinstance(error, Stopped) else "error: "
            console.write(sys.stderr, f"mpiprox: {kind}{error}\n")
        elif error.printed_here is None:
            # The launcher may kill rank 0 as soon as another rank exits.
            time.sleep(TIME_TO_PRINT)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
