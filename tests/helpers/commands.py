"""Running commands as a user does, each with a time-out."""

import contextlib
import gc
import io
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

from mpiprox.cli import main
from mpiprox.engine import signals

ROOT = Path(__file__).parents[2]
#: The interfaces of the releases, and files that they wrote. Never rewrite them.
RELEASED = ROOT / "tests" / "released"
TIME_OUT = 120
# Taken before any test starts MPI in this process, which would add to it.
ENVIRONMENT = os.environ | {
    "OPENBLAS_NUM_THREADS": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
_PATH = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
MPIRUN = shutil.which("mpirun", path=_PATH)
if b"I_MPI_ROOT" in Path(MPIRUN).read_bytes():  # Intel's is a script that passes no signal on
    MPIRUN = shutil.which("mpiexec.hydra", path=_PATH)
SMALL = ["--users", 6, "--dimension", 4, "--samples", 3, "--iterations", 20]


def start(*arguments, ranks=0, cwd=None, **environment):
    """Python with these arguments, under mpirun if `ranks` is given."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=ENVIRONMENT | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=TIME_OUT):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        for pid in descendants(process.pid):
            os.kill(pid, 9)
        process.kill()
        raise AssertionError(f"no end after {timeout} s: {process.communicate()}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def python(*arguments, **details):
    return finish(start(*arguments, **details))


def run(*arguments, **details):
    return python("-m", "mpiprox.run", *arguments, **details)


def call(*arguments, cwd="."):
    """`mpiprox ARGUMENTS` in this process, for tests of what a command says and writes.

    It saves starting an interpreter. Tests of ranks, signals, streams, imports and the environment
    need `python` or `run`.
    """
    arguments = [*map(str, arguments)]
    out = io.StringIO()
    err = io.StringIO()
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        signals.listening(),  # It puts back the handlers that a command replaces for good.
    ):
        try:
            code = main(arguments)
        except SystemExit as leaving:
            code = leaving.code
        finally:
            gc.unfreeze()  # A command freezes all that exists, which here includes garbage.
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), err.getvalue())


def succeed(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def assert_refused(done, *words, code=2):
    """One message with these words, and no traceback."""
    messages = [line for line in done.stderr.splitlines() if line.startswith("mpiprox: ")]
    assert (done.returncode, len(messages)) == (code, 1), done.stderr
    assert "Traceback" not in done.stderr
    for word in words:
        assert word in messages[0]


def descendants(pid):
    table = subprocess.run(["ps", "-e", "-o", "pid=,ppid="], capture_output=True, text=True).stdout
    parents = {int(child): int(parent) for child, parent in map(str.split, table.splitlines())}
    found = [pid]
    for known in found:
        found += [child for child, parent in parents.items() if parent == known]
    return found[1:]


def rank_processes(launcher_pid):
    """The Python processes below a launcher that this test started."""
    pids = ",".join(map(str, descendants(launcher_pid)))
    table = subprocess.run(["ps", "-o", "pid=,comm=", "-p", pids], capture_output=True, text=True)
    return [int(line.split()[0]) for line in table.stdout.splitlines() if "python" in line]


def wait_until(condition, timeout=TIME_OUT, pause=0.005):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def contents(source):
    """The bytes of every dataset of the runs, checkpoints and duals, from a path or a Result."""
    file = h5py.File(source, locking=False) if isinstance(source, Path) else source.group
    found = {}

    def note(name, node):
        if isinstance(node, h5py.Dataset) and name.startswith(("runs/", "checkpoint/", "duals/")):
            found[name] = node.shape, np.asarray(node).tobytes()

    file.visititems(note)
    return found


def assert_same_bits(first, second):
    a, b = contents(first), contents(second)
    assert a.keys() == b.keys()
    assert any(name.endswith("/x") for name in a)
    assert [name for name in a if a[name] != b[name]] == []
