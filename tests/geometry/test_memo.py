import numpy as np

from martnet_cli.geometry import memo


def test_it_gives_the_functions_rows_and_spares_most_calls(monkeypatch):
    monkeypatch.setattr(memo, "BITS", 10)  # so that some points share a slot
    asked, x = [], np.random.default_rng(0).normal(size=(200, 3))

    def function(x):
        asked.append(len(x))
        return x[:, :2] * x[:, 2:]

    remembering = memo.Memo(function, 2)
    for own in (x, x[::2].copy(), x[::-1].copy()):
        np.testing.assert_array_equal(remembering(own), own[:, :2] * own[:, 2:])
    assert 0 < sum(asked[1:]) < 60
