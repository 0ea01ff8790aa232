"""What `help` says of the public names."""

import doctest
import inspect
import re

import numpy as np
import pytest

import mpiprox as mp
from mpiprox.common.keys import KEYS
from tests.helpers.commands import call, succeed

# The engine makes these, so their arguments are no concern of a user.
HANDED_OUT = {"Need", "Run", "Tile", "Users", "InputError", "RunError", "Stopped"}


@pytest.mark.parametrize("name", mp.__all__)
def test_a_docstring_explains_every_argument_and_its_examples_are_true(name):
    public = getattr(mp, name)
    text = inspect.cleandoc(public.__doc__)
    for parameter in [] if name in HANDED_OUT else inspect.signature(public).parameters:
        assert re.search(rf"^    {parameter}: \S", text, re.M), parameter
    if inspect.isfunction(public):
        assert "Returns:" in text
    for member, value in vars(public).items() if inspect.isclass(public) else ():
        if not member.startswith("_") and (callable(value) or isinstance(value, property)):
            assert name == "Need" or inspect.getdoc(getattr(public, member)), member
    examples = doctest.DocTestParser().get_doctest(
        text, {"mp": mp, "np": np, name: public}, name, "", 0
    )
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_help_on_an_experiment_has_the_text_of_the_flags():
    def squeezed(text):
        return "".join(text.split())

    flags = squeezed(succeed(call("run", "--help")).stdout)
    for key in KEYS.values():
        assert squeezed(key.help) in flags
        assert squeezed(key.help) in squeezed(mp.Experiment.__doc__)
