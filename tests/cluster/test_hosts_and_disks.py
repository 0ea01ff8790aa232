"""Two hosts made of network namespaces, and a disk that really fills."""

import os
import subprocess
import sys

import pytest

import mpiprox as mp
from tests.helpers.commands import (
    ENVIRONMENT,
    MPIRUN,
    assert_refused,
    assert_same_bits,
    run,
    succeed,
    wait_until,
)

SETTINGS = {
    "users": 12,
    "dimension": 40,
    "samples": 30,
    "iterations": 300,
    "schedule": "link-failures",
}
# Stands in for ssh: a host is a network namespace with its own host name.
ENTER = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""


def shell(command):
    return subprocess.run(
        command, shell=True, check=True, capture_output=True, text=True, timeout=60
    ).stdout


@pytest.fixture
def hosts():
    """Joined by one cable, and to nothing else."""
    names = [f"mpiprox{os.getpid()}{letter}" for letter in "ab"]
    try:
        for name in names:
            shell(f"ip netns add {name}")
        shell(f"ip link add cable netns {names[0]} type veth peer name cable netns {names[1]}")
        for number, name in enumerate(names, 1):
            shell(f"ip -n {name} address add 10.77.0.{number}/24 dev cable")
            shell(f"ip -n {name} link set cable up && ip -n {name} link set lo up")
        wait_until(lambda: all("state UP" in shell(f"ip -n {n} link show cable") for n in names))
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name])


def test_two_hosts_over_tcp_give_the_bits_of_one(hosts, tmp_path):
    (enter := tmp_path / "enter").write_text(ENTER)
    enter.chmod(0o755)
    command = ["ip", "netns", "exec", hosts[0], MPIRUN, "-launcher", "ssh", "-launcher-exec", enter]
    command += [
        "-localhost",
        "10.77.0.1",
        "-hosts",
        ",".join(hosts),
        "-n",
        "2",
        sys.executable,
        "-m",
        "mpiprox.run",
    ]
    command += [f"--{key}={value}" for key, value in SETTINGS.items()] + [
        "--output",
        tmp_path / "r.h5",
    ]
    environment = ENVIRONMENT | {
        "UCX_TLS": "tcp,self",
        "UCX_NET_DEVICES": "cable",
        "FI_PROVIDER": "tcp",
    }
    succeed(subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300))
    result = mp.load(tmp_path / "r.h5")
    assert result.part("ranks").host.tolist() == hosts
    counters = shell(
        f"ip netns exec {hosts[0]} sh -c 'cat /sys/class/net/cable/statistics/?x_bytes'"
    )
    assert sum(map(int, counters.split())) > sum(run.mpi_bytes for run in result.values()) > 0
    assert_same_bits(result, mp.Experiment(**SETTINGS).run())


def test_a_disk_that_really_fills(tmp_path):
    shell(f"mount -t tmpfs -o size=12m tmpfs {tmp_path}")
    try:
        command = "--iterations", 5, "--output", tmp_path / "r.h5", "--resume"
        assert_refused(run(*command, ranks=2), "No space left", "intact", code=1)
        assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]
        shell(f"mount -o remount,size=64m {tmp_path}")
        succeed(run(*command, ranks=3))
        assert_same_bits(tmp_path / "r.h5", mp.Experiment(iterations=5).run())
    finally:
        shell(f"umount --lazy {tmp_path}")
