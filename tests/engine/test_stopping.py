"""Signals, closed streams and exceptions in scripts, with real processes."""

import os
import signal
import subprocess
import sys
import time

import pytest

import mpiprox as mp
from tests.helpers.commands import (
    ENVIRONMENT,
    SMALL,
    TIME_OUT,
    finish,
    python,
    rank_processes,
    start,
    succeed,
    wait_until,
)

PRELUDE = """
import multiprocessing, os, pathlib, signal, sys, time
import mpiprox as mp

def run(**keys):
    keys = dict(users=6, dimension=2, samples=1, iterations=2, algorithm="proximal", step=1) | keys
    return mp.Experiment(**keys).run()
"""
# Sends a signal to one rank from within a part of the program that comes after the last poll.
LATE = """
from mpi4py import MPI
from mpiprox.engine.rank_run import RankRun
from mpiprox.results.atomic_file import AtomicFile

owner, rank = (RankRun, MPI.COMM_WORLD.size - 1) if sys.argv[2] == "end" else (AtomicFile, 0)
usual = owner.close

def late(self):
    if MPI.COMM_WORLD.rank == rank:
        os.kill(os.getpid(), int(sys.argv[1]))
    usual(self)

owner.close = late
run(output="first.h5")
run(output="second.h5")
"""


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("number", "where", "ranks"),
    [
        (signal.SIGUSR1, "end", 2),
        (signal.SIGTERM, "end", 0),
        (signal.SIGUSR1, "close", 0),
        (signal.SIGTERM, "close", 2),
        (signal.SIGINT, "close", 2),
    ],
)
def test_a_signal_after_the_last_poll_is_not_lost(tmp_path, number, where, ranks):
    done = python("-c", PRELUDE + LATE, int(number), where, ranks=ranks, cwd=tmp_path)
    assert done.returncode != 0
    assert (f"stopped by {number.name}" in done.stderr) == (where == "end")
    assert [path.name for path in tmp_path.glob("*.h5")] == ["first.h5"]
    assert mp.load(tmp_path / "first.h5")["proximal-1"].status == "completed"


@pytest.mark.slow
def test_a_loop_of_runs_hears_every_signal_once(tmp_path):
    script = """
heard = []
signal.signal(signal.SIGUSR1, lambda *_: heard.append(1))
run()
for count in range(20):
    print(flush=True)
    while len(heard) == count:
        try:
            run(output="r.h5", force=True)
        except mp.Stopped:
            heard.append(1)
print(len(heard))
"""
    process = start("-c", PRELUDE + script, cwd=tmp_path)
    for count in range(20):
        process.stdout.readline()
        time.sleep(0.004 * count)
        process.send_signal(signal.SIGUSR1)
    assert succeed(finish(process, timeout=30)).stdout.split() == ["20"]


STUCK = """
import pathlib, time

def asleep(k):
    pathlib.Path("ready").touch()
    time.sleep(1000)

def in_compiled_code(k):
    pathlib.Path("ready").touch()
    return sum(range(10**13))

def from_a_silent_pipe(users):
    open("pipe.txt").read()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "flags", "ranks"),
    [
        (signal.SIGINT, ["--step", "own.py:asleep"], 2),
        (signal.SIGTERM, ["--step", "own.py:in_compiled_code"], 0),
        (signal.SIGTERM, ["--network", "own.py:from_a_silent_pipe"], 0),
    ],
)
def test_a_repeated_signal_ends_a_rank_that_is_stuck(tmp_path, write, number, flags, ranks):
    write("own.py", STUCK)
    os.mkfifo(tmp_path / "pipe.txt")
    process = start("-m", "mpiprox.run", *SMALL, *flags, ranks=ranks, cwd=tmp_path)
    if "--network" in flags:
        writer = os.open(tmp_path / "pipe.txt", os.O_WRONLY)
    else:
        wait_until((tmp_path / "ready").exists)
    victim = rank_processes(process.pid)[0] if ranks else process.pid
    for _ in range(2):
        os.kill(victim, number)
        time.sleep(0.3)
    done = finish(process, timeout=15)
    assert done.returncode != 0
    assert "ended by a repeated signal" in done.stderr
    if "--network" in flags:
        os.close(writer)


def endless(tmp_path):
    command = "-m", "mpiprox.run", *SMALL, "--iterations", 10**9, "--checkpoint-every", 0.1
    return *command, "--output", tmp_path / "r.h5"


@pytest.mark.slow
def test_a_job_that_can_stop_still_does_so_after_a_repeated_signal(tmp_path):
    process = start(*endless(tmp_path), "--checkpoint-every", 2)
    wait_until((tmp_path / "r.h5").exists)
    for _ in range(2):
        process.send_signal(signal.SIGTERM)
        time.sleep(0.15)
    assert finish(process).returncode == 75


def test_hup_is_ignored_under_nohup(tmp_path):
    command = ["nohup", sys.executable, *map(str, endless(tmp_path))]
    process = subprocess.Popen(
        command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    wait_until((tmp_path / "r.h5").exists)
    process.send_signal(signal.SIGHUP)
    time.sleep(0.5)
    process.send_signal(signal.SIGUSR1)
    assert "stopped by SIGUSR1" in finish(process).stderr


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_returns_results_and_errors_and_can_be_terminated(tmp_path, write, method):
    script = """
def task(keys):
    return run(**keys)

if __name__ == "__main__":
    with multiprocessing.get_context(sys.argv[1]).Pool(2) as pool:
        kept, temporary = pool.map(task, [{"output": "kept.h5"}, {}])
        assert kept["proximal-1"].x.tolist() == temporary["proximal-1"].x.tolist()
        try:
            pool.apply(task, [dict(problem="own.py:problem", algorithm="subgradient", step=1e300)])
        except mp.RunError as error:
            print(error)
        endless = {"iterations": 10**9, "checkpoint_every": 0.1}
        pool.map_async(task, [endless | {"output": f"{n}.h5"} for n in range(4)], 1)
        while not (os.path.exists("0.h5") and os.path.exists("1.h5")):
            time.sleep(0.05)
"""
    write(
        "own.py",
        "import mpiprox as mp\n"
        "problem = mp.Problem(6, 2, lambda i: mp.User(mp.ElasticNet(0, 1e9)))",
    )
    done = finish(start(write("script.py", PRELUDE + script), method, cwd=tmp_path), timeout=40)
    assert "is not finite" in succeed(done).stdout
    assert [mp.load(tmp_path / f"{n}.h5")["proximal-1"].status for n in (0, 1)] == ["stopped"] * 2


def test_a_process_forked_during_a_run_has_the_usual_handlers(tmp_path):
    script = """
def user(i):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(os.getpid) != os.getpid()
        pool.apply_async(time.sleep, [1000])
        time.sleep(0.05)
    return mp.User()

run(problem=mp.Problem(6, 2, user), output="r.h5")
"""
    succeed(finish(start("-c", PRELUDE + script, cwd=tmp_path), timeout=30))


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize("closed", ["2>&1 | head -n 1", "2>&- >&-", "2>/dev/full >/dev/full"])
def test_a_closed_stream_does_not_cost_the_run(tmp_path, closed):
    flags = "--samples 1 --iterations 100 --output r.h5"
    command = f"set -o pipefail; {sys.executable} -m mpiprox.run {flags} {closed}"
    subprocess.run(
        ["bash", "-c", command], env=ENVIRONMENT, cwd=tmp_path, timeout=TIME_OUT, check=True
    )
    assert [run.status for run in mp.load(tmp_path / "r.h5").values()] == ["completed"] * 4


@pytest.mark.slow_after_first_case
@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("result = run()\nif result:\n    print(reslt)\nrun()", "NameError"),
        ("from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 1:\n    typo\nrun()", "NameError"),
        (
            "from mpiprox.parallel.world import launcher\nif launcher()[2] == 0:\n    typo\nrun()",
            "NameError",
        ),
        ("if run():\n    sys.exit()\nrun()", "rank 0 has left the script"),
        (
            "from mpi4py import MPI\nworld = MPI.COMM_WORLD\n"
            "half = world.Split(world.rank > 0)\n"
            "if world.rank:\n    mp.Experiment(users=0).run(half)\nworld.Barrier()",
            "users is 0",
        ),
    ],
)
def test_one_rank_failing_outside_a_run_ends_the_job(script, words):
    done = finish(start("-c", PRELUDE + script, ranks=3), timeout=30)
    assert done.returncode != 0
    assert (done.stderr.count("Traceback"), words in done.stderr) == (1, True), done.stderr


def test_ranks_may_leave_a_script_in_different_ways():
    script = "from mpi4py import MPI\nif not run():\n    sys.exit()\nMPI.Finalize()\nprint('done')"
    done = succeed(finish(start("-c", PRELUDE + script, ranks=3), timeout=30))
    assert (done.stdout, done.stderr) == ("done\n", "")


FAMILY = """
import subprocess
FAIL = "import mpiprox as mp; mp.load('absent.h5')"
RUN = "import mpiprox as mp; assert mp.Experiment(users=6, dimension=2, iterations=2).run()"

def status(code):
    return subprocess.run([sys.executable, "-c", code], stderr=subprocess.DEVNULL).returncode

def status_in_a_shell(code):
    return os.waitstatus_to_exitcode(os.system(f'{sys.executable} -c "{code}" 2>/dev/null'))

def count_ranks():
    return len(run().part("ranks").host)

def in_a_pool(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        try:
            return pool.apply(count_ranks)
        except mp.InputError as error:
            return "refused" if "spawn" in str(error) else error

if __name__ == "__main__":
    from mpiprox.parallel.world import launcher
    if launcher()[2] == 0:
        # Under Open MPI a subprocess could still become the rank.
        alone = status(RUN) if "PMI_FD" in os.environ else 0
        print(status_in_a_shell(FAIL), alone, in_a_pool("fork"))
    if run():
        print(status_in_a_shell(FAIL), status_in_a_shell(RUN))
        print(in_a_pool("spawn"), in_a_pool("fork"))
    if result := run():
        print(len(result.part("ranks").host))
"""


@pytest.mark.slow
def test_the_children_of_a_rank_are_on_their_own_before_and_after_mpi_starts(tmp_path, write):
    done = succeed(python(write("script.py", PRELUDE + FAMILY), ranks=2, cwd=tmp_path))
    lines = done.stdout.splitlines()
    assert lines == ["1 0 1", "1 0", "1 refused", "2"], done.stderr


@pytest.mark.slow
def test_a_rank_may_be_started_by_a_wrapper_and_need_not_import_mpiprox_to_have_children(write):
    child = write("child.py", "import mpiprox\ntypo")
    script = f"""
import os, sys
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(os.system("{sys.executable} {child} 2>/dev/null") >> 8)
{PRELUDE}
if result := run():
    print(len(result.part("ranks").host))
"""
    wrapper = (
        f"import mpiprox, os\nassert not os.system('{sys.executable} {write('s.py', script)}')"
    )
    assert succeed(python("-c", wrapper, ranks=2)).stdout == "1\n2\n"


def test_the_wall_time_ends_a_run_without_an_output(capsys):
    result = mp.Experiment(
        users=6,
        dimension=2,
        algorithm=["proximal", "subgradient"],
        step=1,
        iterations=10**9,
        wall_time=0.01,
    ).run()
    assert [own.status for own in result.runs] == ["stopped"]
    assert "stopped by the wall time" in capsys.readouterr().err
