import re

import pytest

from jaxcov._cli.files.tables import ReadOptions, read_table


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as the content of a file."""
    folder = tmp_path_factory.mktemp("tables")

    def read(content, name="table.csv", **options):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read


@pytest.fixture(scope="session")
def codes():
    """The numbers that a table's notices advise passing to --missing."""
    return lambda table: re.findall(r"pass --missing (\S+)\.$", "\n".join(table.notices), re.M)
