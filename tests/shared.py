"""Fixtures that several folders' `conftest.py` import, and what the `trouble` recordings say."""

import pytest

SENTENCE = "he was not an ill disposed young man"


@pytest.fixture(scope="module")
def trouble(data):
    return data / "trouble"


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
