import shutil

import numpy as np
import pytest

from tests.released.runs import FILES


@pytest.fixture(scope="session")
def expected():
    """What version 0.1.0 gave when nothing stopped it."""
    with np.load(FILES / "expected.npz") as file:
        return dict(file)


@pytest.fixture
def copied(tmp_path, monkeypatch):
    """Work in a copy of the stored files."""
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "v1"))
