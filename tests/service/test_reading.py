"""The trainer reads files as the library does."""

import json

import pandas as pd
import pyreadstat
import pytest
from obstore.store import MemoryStore

import linkfit as lf
from linkfit.service import imports
from tests.support.processes import Service

# The fee is the weight over 1,000, plus a half.
GERMAN = "weight;fee\n" + "".join(f"{tonnes}.000;{tonnes},5\n" for tonnes in range(1, 13)) + "-1;7,0\n"


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("reading")


@pytest.fixture(scope="module")
def client(home):
    with (
        Service("linkfit", "serve", "--data-dir", home / "data", "--allow-import", home / "open") as service,
        lf.Client(service.address) as client,
    ):
        yield client


def file(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def test_jobs_and_stored_frames_keep_the_conventions_of_training(client, home):
    later = file(home / "later.csv", "weight;fee\n2.500;3\n7.500;8\n")
    commas = file(home / "commas.csv", "weight;fee\n2,500;0,502\n")  # Without a model, the server refuses this one.
    stored = client.upload(later)
    file(home / "parts/p1.csv", GERMAN)
    file(home / "parts/p2.csv", GERMAN)
    for training, validation in ((file(home / "train.csv", GERMAN), stored), (home / "parts", later)):
        model = client.train(
            lf.GLM(lambda_=0), ["weight"], "fee", training, validation_frame=validation, name="fees", missing=["-1"]
        )
        assert model.rmse(valid=True) < 1e-6
        assert model.predict(later)["predict"].tolist() == pytest.approx([3, 8])
    for frame in (later, stored, [later]):
        assert client.predict("fees", frame)["predict"].tolist() == pytest.approx([3, 8])
        assert client.evaluate("fees", frame)["rmse"] < 1e-6
    assert client.predict("fees", commas)["predict"][0] == pytest.approx(0.5025)
    assert client.predict("fees", client.upload(pd.DataFrame({"weight": [-1]})))["predict"][0] == pytest.approx(7)
    parts = [client.predict("fees", part)["predict"] for part in client.split(stored, [0.5], seed=3) if part.rows]
    assert sorted(pd.concat(parts)) == pytest.approx([3, 8])
    explicit = client.upload(later, decimal=".")
    assert client.predict("fees", explicit)["predict"].tolist() == pytest.approx([0.5025, 0.5075])


def test_a_frame_that_was_stored_without_conventions_opens(client, home):
    frame = client.upload(pd.DataFrame({"x": [1.0, 2, 4], "y": [2.0, 4, 8]}))
    (home / "data/frames" / frame.id / "_options.json").write_text(json.dumps({"levels": {}, "row_names": None}))
    client.publish("doubles", lf.GLM(lambda_=0).train(["x"], "y", {"x": [1, 2], "y": [2, 4]}))
    assert client.predict("doubles", frame)["predict"].tolist() == pytest.approx([2, 4, 8])
    assert sum(part.rows for part in client.split(frame, [0.5])) == 3


def test_imports_and_uploads_know_partitions_and_logs(client, home):
    folder = home / "open/sales"
    file(folder / "shop=A%20B/part-0.csv", "x\n1\n")
    for frame in (client.import_frame(str(folder)), client.upload(folder)):
        assert [(column.name, list(column.top_levels)) for column in frame.columns] == [("x", []), ("shop", ["A B"])]
    file(folder / "_delta_log/00000000000000000000.json", "{}")
    with pytest.raises(lf.LinkfitError, match="Delta"):
        client.import_frame(str(folder))


def test_a_bucket_is_read_like_a_folder(monkeypatch):
    store = MemoryStore()
    monkeypatch.setattr(imports, "open_store", lambda root: store)
    for key in ("t/year=2020/a.parquet", "t/_temporary/year=2021/a.parquet"):
        store.put(key, pd.DataFrame({"x": [5]}).to_parquet())

    def read(key):
        return lf.read(imports.allowed_files(f"s3://bucket/{key}", ["s3://bucket"], 1 << 20))

    assert read("t").to_dict("list") == {"x": [5], "year": [2020]}
    store.put("t/_delta_log/00000000000000000000.json", b"{}")
    for key in ("t", "t/year=2020"):
        with pytest.raises(lf.DataError, match="Delta"):
            read(key)


def test_text_that_the_client_reads_is_left_for_the_model_to_interpret(client, home):
    client.train(lf.GLM(lambda_=0), ["weight"], "fee", file(home / "german.csv", GERMAN), name="fees", missing=["-1"])
    texts = pd.DataFrame({"weight": ["2.500", "7.500"]})
    parts = [file(home / "a.csv", "weight;id\n2.500;1\n"), file(home / "b.csv", "weight;id\n7.500;2\n")]
    for rows in (texts, texts.astype("category"), parts):
        for frame in (rows, client.upload(rows)):
            assert client.predict("fees", frame)["predict"].tolist() == pytest.approx([3, 8])
    assert client.upload(parts).columns[0].maximum == 7.5
    mixed = pd.DataFrame({"weight": [2.125, "7.500"]})
    assert client.predict("fees", mixed)["predict"].tolist() == pytest.approx([0.502125, 8])


def test_dates_that_the_client_reads_keep_their_century(client, home):
    parts = [file(home / "old.csv", "on,n\n17/03/41,1\n"), file(home / "new.csv", "on,n\n17/03/99,2\n")]
    dates = client.upload(parts).columns[0]
    assert pd.to_datetime([dates.minimum, dates.maximum], unit="D").year.tolist() == [1941, 1999]


def test_a_stored_frame_keeps_na_for_a_model_that_has_this_level(client, home):
    client.publish("with-na", lf.GLM(lambda_=0).train(["land"], "y", {"land": ["NA", "ZA", "ZA"], "y": [1, 5, 5]}))
    client.publish("without", lf.GLM(lambda_=0).train(["land"], "y", {"land": ["BW", "ZA", "ZA"], "y": [1, 5, 5]}))
    frame = client.upload(file(home / "lands.csv", "land,id\nNA,1\nZA,2\n,3\n"))
    assert frame.columns[0].missing == 2
    for stored in (frame, client.split(frame, [0.999999])[0]):
        assert client.predict("with-na", stored)["predict"].tolist() == pytest.approx([1, 5, 5])
        assert client.predict("without", stored, reject_unseen=True)["predict"].tolist() == pytest.approx([5, 5, 5])


def test_levels_in_parts_follow_the_decimal_mark_of_training(client, home):
    training = file(home / "sizes.csv", "size;fee\n1.000;1,5\nbulk;7,5\nbulk;7,5\n")
    client.train(lf.GLM(lambda_=0), ["size"], "fee", training, name="sizes")
    parts = [file(home / "s1.csv", "size;id\n1.000;1\n"), file(home / "s2.csv", "size;id\nbulk;2\n")]
    assert client.predict("sizes", parts)["predict"].tolist() == pytest.approx([1.5, 7.5])
    lacking = file(home / "s3.csv", "id\n3\n")
    assert client.upload([*parts, lacking]).columns[0].missing == 1


def test_predicting_on_the_trainer_warns_as_it_does_locally(client):
    rows = pd.DataFrame({"age": [1.0, 2, 3, 4, 5, 6], "kind": list("ababab"), "cost": [9.0, 8, 6, 5, 4, 2]})
    model = client.train(lf.GLM(family="gamma", link="identity", lambda_=0), ["age", "kind"], "cost", rows, name="cost")
    new = pd.DataFrame({"age": [1.0, 50.0], "kind": ["c", "a"]})
    with pytest.warns(lf.FitWarning) as local:
        model.predict(new)
    with pytest.warns(lf.FitWarning) as remote:
        client.predict("cost", new)
    assert len(local) == 2 and [str(one.message) for one in remote] == [str(one.message) for one in local]


def test_codes_that_look_like_numbers_in_a_scoring_file_stay_the_models_levels(client, home):
    training = file(home / "codes.csv", "code,cost\nV10,9\nV10,9\n007,20\n250.1,40\n")
    client.train(lf.GLM(lambda_=0), ["code"], "cost", training, name="codes", categorical=["code"])
    later = file(home / "later-codes.csv", "code,id\n007,1\n250.1,2\n")
    for frame in (later, client.upload(later)):
        assert client.predict("codes", frame)["predict"].tolist() == pytest.approx([20, 40])


@pytest.mark.parametrize("options", [{}, {"categorical": ["mood"]}])
def test_a_labelled_file_gives_its_codes_to_a_model_that_knows_those(options, client, home):
    moods = pd.DataFrame({"mood": [1.0, 2.0, 3.0], "days": [10, 20, 30]})
    client.train(lf.GLM(lambda_=0), ["mood"], "days", moods, name="moods", **options)
    labels = {"mood": {1: "low", 2: "fair", 3: "high"}}
    pyreadstat.write_sav(moods, str(home / "moods.sav"), variable_value_labels=labels)
    assert client.predict("moods", home / "moods.sav")["predict"].tolist() == pytest.approx([10, 20, 30])
