"""Every example runs, and so checks its own claims."""

import inspect
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
# Enough for each example that trains to make good its claim.
SHORT_RUN = 40


def test_the_examples_are_found():
    assert "wine_ellipsoid.py" in [path.name for path in EXAMPLES]


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = runpy.run_path(str(path))
    main = example["main"]
    try:
        main(**({"steps": SHORT_RUN} if "steps" in inspect.signature(main).parameters else {}))
    finally:
        plt.close("all")

    assert example["__doc__"]
    assert capsys.readouterr().out
    if "plt" in example:
        assert plt.imread(tmp_path / "output" / f"{path.stem}.png").std() > 0
