import shutil

import pytest

from tests.released.runs import FILES, HERE


@pytest.fixture
def release():
    """Tests of both releases override this."""
    return "v1"


@pytest.fixture
def copied(release, tmp_path, monkeypatch):
    """Work in a copy of a release's files."""
    monkeypatch.chdir(shutil.copytree(HERE / release, tmp_path / release))
    shutil.copy(FILES / "scan.nc", ".")
