"""Fixtures that several folders' `conftest.py` import, and what the `trouble` recordings say."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SENTENCE = "he was not an ill disposed young man"


@pytest.fixture(scope="module")
def trouble(data):
    return data / "trouble"


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def on_two_devices(module, *arguments):
    """Runs a module in a child process that has the tests' settings, and returns what it prints."""
    main = f"import runpy, tests.conftest; runpy.run_module({module!r}, run_name='__main__')"
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    child = subprocess.run(
        [sys.executable, "-c", main, *arguments],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr
    return child.stdout
