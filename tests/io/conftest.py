import pytest

import enkfml as ek


@pytest.fixture
def read(tmp_path):
    def from_contents(contents, **options):
        (tmp_path / "data").write_bytes(
            contents.encode() if isinstance(contents, str) else contents
        )
        return ek.read_observations(tmp_path / "data", **options)

    return from_contents
