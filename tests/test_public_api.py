import doctest
from pathlib import Path

import sipmark


def test_the_manuals_example_runs():
    manual = Path(__file__).parents[1] / "docs" / "python.md"

    assert doctest.testfile(str(manual), module_relative=False) == (0, 5)


def test_every_public_name_is_there():
    kinds = {name: type(getattr(sipmark, name)).__name__ for name in sipmark.__all__}

    assert kinds.pop("codec") == kinds.pop("paper") == "module"
    assert set(kinds.values()) == {"type"}
    assert not hasattr(sipmark, "Nothing")
