"""Commands and job scripts in the surroundings that a batch system gives them, here imitated."""

import json
import subprocess
import sys

import pytest

import mpiprox as mp
from tests.helpers.commands import (
    ENVIRONMENT,
    ROOT,
    SMALL,
    TIME_OUT,
    assert_refused,
    finish,
    python,
    start,
    succeed,
)

TWO_TASKS = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}


def test_a_command_typed_in_sruns_shell_runs_on_its_own(tmp_path):
    command = "-m", "mpiprox", "check", *SMALL
    succeed(python(*command, **TWO_TASKS, SLURM_PTY_PORT="1", SLURM_TASK_PID="1"))
    assert_refused(python(*command, **TWO_TASKS), "each is alone")


@pytest.mark.slow
@pytest.mark.parametrize("names", [["a", "b"], ["a", "a"]])
def test_each_task_of_a_launcher_does_its_own_reference_and_report(tmp_path, names):
    for name in set(names):
        mp.Experiment(
            users=6,
            dimension=2,
            iterations=2,
            algorithm="proximal",
            step=1,
            output=tmp_path / f"{name}.h5",
        ).run()
    for command in "reference", "report":
        tasks = [
            start(
                "-m",
                "mpiprox",
                command,
                f"{name}.h5",
                cwd=tmp_path,
                **TWO_TASKS | {"SLURM_PROCID": str(task)},
            )
            for task, name in enumerate(names)
        ]
        for task in tasks:
            succeed(finish(task))
    assert all(mp.load(tmp_path / f"{name}.h5").reference for name in names)
    assert {path.name for path in tmp_path.iterdir()} == {
        n + end for n in names for end in (".h5", "-report")
    }
    second = TWO_TASKS | {"SLURM_PROCID": "1"}
    assert_refused(
        python("-m", "mpiprox", "reference", "c.h5", cwd=tmp_path, **second), "no such file"
    )


@pytest.fixture
def job(tmp_path, write):
    """Runs a job script among commands that only note their arguments."""
    (tmp_path / "venv" / "bin").mkdir(parents=True)
    write("venv/bin/activate", f"PATH={tmp_path}/venv/bin:$PATH")

    def run(script, commands, **environment):
        for name, (text, status) in commands.items():
            write(f"{name}.out", text)
            code = f"import json, sys; json.dump(sys.argv[1:], open('{name}.json', 'w'))\n"
            code += f"print(open('{name}.out').read()); sys.exit({status})"
            write(f"venv/bin/{name}", f"#!{sys.executable}\n{code}").chmod(0o755)
        environment = (
            ENVIRONMENT | {"MPIPROX_HOME": str(ROOT), "VENV": str(tmp_path / "venv")} | environment
        )
        done = subprocess.run(
            ["bash", script],
            env=environment,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=TIME_OUT,
        )
        return done, {path.stem: json.loads(path.read_text()) for path in tmp_path.glob("*.json")}

    return run


def test_the_last_task_of_an_array_requeues_itself_alone(job):
    ids = {"SLURM_JOB_ID": "70", "SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_ID": "9"}
    _, calls = job(
        ROOT / "launch" / "slurm-sweep.sbatch", {"srun": ("", 75), "scontrol": ("", 0)}, **ids
    )
    assert calls["scontrol"] == ["requeue", "70_9"]


PBS_PRO = """Job Id: 7.server
    Job_Name = my study
    queue = long
    Account_Name = ab12
    Resource_List.mem = 8gb
    Resource_List.mpiprocs = 4
    Resource_List.ncpus = 4
    Resource_List.nodect = 2
    Resource_List.place = scatter
    Resource_List.select = 2:ncpus=2:mpiprocs=2:me
\tm=4gb
    Resource_List.walltime = 24:08:09
    project = _pbs_project_default
"""
TORQUE = """Job Id: 7.server
    queue = short
    Resource_List.neednodes = 2:ppn=2
    Resource_List.nodect = 2
    Resource_List.nodes = 2:ppn=2
    Resource_List.walltime = 00:10:00
"""


@pytest.mark.parametrize(
    ("attributes", "seconds", "options", "version", "launcher"),
    [
        (
            PBS_PRO,
            86_889 - 300,
            "-q|route|-A|ab12|-N|my study|-l|place=scatter|-l|select=2:ncpus=2:mpiprocs=2:mem=4gb|"
            "-l|walltime=24:08:09",
            "HYDRA build details",
            "mpirun",
        ),
        (
            TORQUE,
            540,
            "-q|short|-l|nodes=2:ppn=2|-l|walltime=00:10:00",
            "Intel(R) MPI Library",
            "mpiexec.hydra",
        ),
    ],
)
def test_a_pbs_job_keeps_to_its_time_and_submits_itself_as_it_was(
    job, tmp_path, write, attributes, seconds, options, version, launcher
):
    script = write(
        "7.SC", (ROOT / "launch" / "pbs-nodes.pbs").read_text().replace("result.h5", "mine.h5")
    )
    commands = {
        "qstat": (attributes, 0),
        "qsub": ("", 0),
        "mpirun": (version, 75),
        "mpiexec.hydra": ("", 75),
    }
    nodes = write("nodes", "a\na\nb\nb\n")
    environment = {"PBS_JOBID": "7", "PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": str(nodes)}
    if attributes is PBS_PRO:
        environment["PBS_O_QUEUE"] = "route"
    done, calls = job(script, commands, **environment)
    words = calls[launcher]
    assert (done.returncode, words[:2], words[-1]) == (75, ["-n", "4"], "mine.h5")
    assert 0 <= seconds - int(words[words.index("--wall-time") + 1]) < 30
    assert calls["qsub"] == ["-V", *options.split("|"), str(script)]
