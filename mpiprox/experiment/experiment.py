"""A study as Python describes and starts it."""

import contextlib
import functools
import inspect
import os
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpiprox.common.errors import InputError
from mpiprox.common.keys import KEYS, Keys, require_keys_of_a_run, require_known
from mpiprox.common.needs import Finding
from mpiprox.parallel.leaving import end_job_on_uncaught_exception, require_all_present
from mpiprox.parallel.world import world

if TYPE_CHECKING:
    from mpiprox.results.result import Result


class _UnknownKeyword(InputError, TypeError):
    """Python itself raises a TypeError for one."""


def _explains_its_keys(kind: Any) -> Any:
    """Puts the text of `--help` into the docstring, and names the key that a wrong one may mean."""
    wrapper = textwrap.TextWrapper(
        92, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
    )
    lines = [wrapper.fill(f"{name}: {key.help}") for name, key in KEYS.items()]
    # Python may have been told to leave docstrings out.
    kind.__doc__ = inspect.cleandoc(kind.__doc__ or "").replace("    KEYS", "\n".join(lines))
    set_fields = kind.__init__

    @functools.wraps(set_fields)
    def checked(self: Any, *values: Any, **keys: Any) -> None:
        try:
            require_known(keys)
        except InputError as error:
            raise _UnknownKeyword(str(error)) from None
        set_fields(self, *values, **keys)

    kind.__init__ = checked
    return kind


@_explains_its_keys
@dataclass(frozen=True)
class Experiment(Keys):
    """A problem, a network, and the methods to run on them. With no arguments, the paper's.

    A name with options is a dict, such as `{"name": "svm", "C": 10}`, and several are a list. The
    values are checked by `run` and `check`.

    Args:
        KEYS

    >>> experiment = Experiment(users=6, dimension=4, algorithm="proximal", step=[1, 0.1])
    >>> list(experiment.run())
    ['proximal-1', 'proximal-0.1']
    """

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **changes: Any) -> "Experiment":
        """The experiment in a TOML file, or that of an earlier result file.

        Args:
            path: The file.
            changes: Keys that override those of the file.
        """
        from mpiprox.experiment.files import read_settings

        return cls.from_settings(read_settings(Path(path)) | changes)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Experiment":
        """The experiment with the keys in a dict."""
        require_keys_of_a_run(settings)
        return cls(**settings)

    def run(self, comm: Any = None, *, progress: bool = False) -> "Result | None":
        """Run each method with each step. Under `mpirun`, all ranks must call it.

        Args:
            comm: An mpi4py communicator. By default all ranks take part, or without `mpirun`
                this process alone.
            progress: Whether to print how far the runs have come.

        Returns:
            The `Result` on rank 0, and None on the other ranks.
        """
        with launched(comm) as communicator:
            from mpiprox.experiment.launch import run_study

            return run_study(communicator, self, verbose=progress)

    def check(self, comm: Any = None) -> list[Finding]:
        """Test each method's assumptions, and run nothing. `comm` is as for `run`.

        Returns:
            On rank 0, a finding for each assumption. It has the name in `assumption`, a `verdict`
            of "holds", "fails" or "not checkable", and a `detail`.
        """
        with launched(comm) as communicator:
            from mpiprox.experiment.launch import check_study

            return check_study(communicator, self)


@contextlib.contextmanager
def launched(comm: Any) -> Iterator[Any]:
    comm = world() if comm is None else comm
    if comm.size > 1:
        end_job_on_uncaught_exception()
    require_all_present(comm)
    import threadpoolctl

    from mpiprox.parallel.communicator import together

    # One BLAS thread: more would fight the other ranks, and their number would change the bits.
    with together(comm) as communicator, threadpoolctl.threadpool_limits(1):
        yield communicator
