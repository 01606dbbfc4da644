import pytest

from bvarjax.data.reading import read


@pytest.fixture
def read_text(tmp_path):
    """Read a file whose lines are written with ~ between them."""

    def read_lines(text, **options):
        path = tmp_path / "data.csv"
        path.write_text(text.replace("~", "\n") + "\n", encoding="utf-8")
        return read(path, **options)

    return read_lines
