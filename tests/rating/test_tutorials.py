"""The manual's tutorials run, from a raw file to a served model and a report."""

import json
import re
import shlex
from urllib.request import urlopen

import pandas as pd
import pytest

import linkfit as lf
from linkfit.cli import main
from tests.support.processes import ROOT, Service


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def followed(page):
    names = {}
    for example in blocks(page, "python"):
        exec(example, names)
    return names


def served(page):
    publishing, serving = map(shlex.split, blocks(page, "sh")[0].splitlines())
    main(publishing[1:])
    return Service(*serving, "--host=127.0.0.1", "--http-port=0")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_structure():
    names = followed("structure.md")
    of_ages = [value for name, value in names["final"].coef().items() if "age" in name]
    assert 1 < len(set(of_ages)) < len(of_ages) / 2


def test_pricing(tmp_path):
    names = followed("tariffs.md")
    by_age = names["tariff"].query("term == 'Age'")["relativity"]
    assert by_age.is_monotonic_decreasing and by_age.iloc[0] > by_age.iloc[-1] == 1
    premium = names["premium"]
    later = pd.read_csv("later.csv")
    plain = lf.fit("outpdol ~ xage + female + offset(log(time))", "policies.csv", family="quasipoisson")
    assert premium.gini_index(later, y="outpdol") > plain.gini_index(later) and (tmp_path / "frequency.html").exists()
    with served("tariffs.md") as service, lf.ScorerClient(service.address) as client:
        assert client.score("premium", later).predict.tolist() == premium.predict(later)["predict"].tolist()


def test_scorecard(tmp_path):
    names = followed("scorecards.md")
    later = pd.read_csv("later.csv")
    assert names["model"].model_performance(later)["gini"] > 0.6 and (tmp_path / "card.html").exists()
    reasons = names["card"].reasons(later, top=2).fillna("")
    with served("scorecards.md") as service, lf.ScorerClient(service.address) as client:
        scores = client.score("card", later, reasons=2)
        assert scores.predict.tolist() == names["card"].predict(later)["predict"].tolist()
        assert [name or "" for name in scores.reasons["reason2"]] == reasons["reason2"].tolist()

        inputs = [
            {"name": name, "datatype": "BYTES", "shape": [1], "data": [str(cell)]}
            for name, cell in later.loc[0].items()
        ]
        body = json.dumps({"inputs": inputs, "parameters": {"reasons": 2}}).encode()
        with urlopen(f"http://127.0.0.1:{service.ports['http_port']}/v2/models/card/infer", body) as reply:
            assert [output["data"][0] for output in json.load(reply)["outputs"][1:]] == reasons.loc[0].tolist()
