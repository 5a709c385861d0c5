import os
import signal
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from pmpc.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """A job in the background ignores Ctrl-C, and so would every process that a test starts."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--networks", type=int, default=40, help="random networks to audit")


def pytest_generate_tests(metafunc):
    if "network_seed" in metafunc.fixturenames:
        metafunc.parametrize("network_seed", range(metafunc.config.getoption("networks")))


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def call(*arguments):
        status = main([str(each) for each in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def faults():
    """Small made-up inputs, each of which stands for a kind of fault."""
    return Path(__file__).with_name("faults")


@pytest.fixture(scope="session")
def public_grids():
    if not os.getenv("PMPC_GRIDS"):
        pytest.skip("PMPC_GRIDS does not name the folder of public grid files")
    return Path(os.environ["PMPC_GRIDS"])
