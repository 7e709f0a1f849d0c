from pathlib import Path

import pytest

from benchmarks.fuzz import outcome


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 16, 4))
def test_random_problem_files_train_or_are_refused(first):
    found = {outcome(seed, Path(str(seed))) for seed in range(first, first + 4)}
    assert {own for own in found if not own.startswith("refused")} == {"trained"}
