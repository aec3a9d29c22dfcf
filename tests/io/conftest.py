import pandas as pd
import pytest

import jaxvol as jv


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads bytes, text or a table as a file."""
    path = tmp_path_factory.mktemp("files") / "prices.csv"

    def from_content(content, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jv.read(path, **options)

    return from_content
