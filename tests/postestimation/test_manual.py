import re

from tests.support.processes import ROOT


def test_the_examples_of_the_manual_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/inference.md").read_text(), re.DOTALL):
        exec(example, names)
    assert names["corrected"].converged and (tmp_path / "births.html").exists()
