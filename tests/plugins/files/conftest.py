import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes, and gives the path."""

    def write(content, name="log.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
