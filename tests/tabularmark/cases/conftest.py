import pytest

from tests.support.cases import TABLE
from tests.support.derived import copies_of, sold


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    folder = tmp_path_factory.mktemp("market")
    workspace = sold(folder, TABLE)
    release = workspace.publish("rides")
    copies = copies_of(release)
    copies["globex"].sample(1500).to_csv(folder / "found.csv", index=False)
    workspace.evidence(folder / "found.csv", buyer="globex", out=folder / "case.zip")
    return workspace, release, copies
