import pytest

from tabularmark_core.entropy import new_secret
from tabularmark_core.running.runner import Runner, runs_of
from tabularmark_core.running.spill import Checkpoint, EncryptedStore
from tests.support.tables import KEY


def test_a_file_that_was_cut_off_swapped_or_written_under_another_key_is_not_there(tmp_path):
    store = EncryptedStore(tmp_path, KEY)
    store["a"], store["b"] = "a secret cell", "another"
    assert store["a"] == "a secret cell"
    assert "a" not in EncryptedStore(tmp_path, new_secret("spill"))
    first, second = tmp_path.iterdir()
    first.write_bytes(second.read_bytes())
    second.write_bytes(second.read_bytes()[:-1])
    assert "a" not in store
    assert "b" not in store


def test_finished_jobs_count_only_for_the_same_inputs(tmp_path):
    runner, checkpoint, done = Runner(tmp_path), Checkpoint(EncryptedStore(tmp_path / "jobs", KEY)), []
    for inputs in ("one", "one", "two", "one"):
        keep = checkpoint.given(inputs).of("stage")
        results = runner.map("stage", lambda item, _: done.append(item) or -item, range(5), 5, keep)
        assert list(results) == [0, -1, -2, -3, -4]
    assert len(done) == 15


@pytest.mark.parametrize(
    ("sizes", "runs"), [([1], [(0, 1)]), ([9, 9], [(0, 1), (1, 2)]), ([2, 3, 0, 5, 1, 0], [(0, 2), (2, 6)])]
)
def test_small_parts_are_taken_together(sizes, runs):
    assert runs_of(sizes, 5) == [range(*run) for run in runs]
