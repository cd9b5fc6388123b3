"""Simulations of platforms that the tests cannot have. `sitecustomize.py` has what each does."""

from pathlib import Path

from tests.support.commands import Sipmark


def simulate(command: Sipmark, *simulations: str) -> None:
    """In every process that the command starts from now on."""
    command.environment["PYTHONPATH"] = str(Path(__file__).parent)
    command.environment["SIMULATED"] = " ".join(simulations)
