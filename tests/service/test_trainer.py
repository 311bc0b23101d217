import _thread
import io
import os
import resource
import signal
import sqlite3

import numpy as np
import pandas as pd
import pytest

import linkfit as lf
from linkfit.progress import listening
from linkfit.service import runner
from linkfit.service.jobs import JobStore
from linkfit_proto import trainer_pb2 as pb
from linkfit_scorer.errors import AccessError, AuthenticationError, LimitError, NotFoundError, StateError
from tests.support.processes import Service, eventually, free_port, run
from tests.support.tables import X, fit, flat, mixed, one_of_each, with_gaps

ROWS = with_gaps(mixed())


def endless():
    """Make a grid that runs until it is stopped."""
    return lf.GridSearch(lf.GLM(nfolds=50), {"seed": list(range(5000))})


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("trainer")
    (home / "open").mkdir()
    (home / "tokens").write_text("sesame")
    return home


@pytest.fixture(scope="module")
def service(home):
    with Service(
        "linkfit",
        "serve",
        "--data-dir",
        home / "data",
        "--allow-import",
        home / "open",
        "--token-file",
        home / "tokens",
        "--max-queued=2",
    ) as service:
        yield service


@pytest.fixture(scope="module")
def client(service):
    with lf.Client(service.address, token="sesame") as client:
        yield client


@pytest.fixture(scope="module")
def frame(client):
    return client.upload(ROWS)


@pytest.mark.parametrize("algorithm", ["glm", "gam", "anova", "hglm"])
def test_remote_work_equals_local_work(algorithm, client, service, frame, tmp_path):
    local = one_of_each(ROWS)[algorithm]
    x = {"glm": X, "gam": ["colour"], "anova": ["colour", "size", "a"], "hglm": ["a", "colour"]}[algorithm]
    stages = []
    with listening(lambda stage, fraction: stages.append(stage)):
        remote = client.train(type(local)(**local.params.given()), x, local.actual_params["response_column"], frame)
    assert remote.coef() == local.coef() and len(set(stages)) > 2
    predicted = client.predict(algorithm, frame, keep=["group"])
    pd.testing.assert_frame_equal(predicted.drop(columns="group"), local.predict(ROWS))
    assert predicted["group"].tolist() == ROWS["group"].tolist()
    assert client.evaluate(algorithm, ROWS)["mse"] == pytest.approx(local.mse())
    assert client.describe(algorithm)["coefficients"] == local.coef()
    client.export(algorithm, tmp_path / "remote.py")
    assert (tmp_path / "remote.py").read_text().count("def predict") == 1
    scores = lf.ScorerClient(service.address, token="sesame").score(algorithm, ROWS)
    assert scores.predict.tolist() == local.predict(ROWS)["predict"].tolist()


def test_the_server_answers_what_follows_a_fit(client, frame):
    model = lf.fit("count ~ a + colour * size", ROWS, family="poisson")
    client.publish("asked", model)
    for table, rows, arguments in [
        ("vcov", None, {}),
        ("wald_test", None, {"terms": {"a": 1, "size.small": -1}}),
        ("marginal_means", None, {"column": "a", "by": "size", "at": {"a": [0, 1.5]}}),
        ("contrasts", None, {"column": "colour", "adjust": "holm"}),
        ("confint", frame, {"method": "profile"}),
        ("drop1", frame, {}),
        ("marginal_effects", ROWS, {"level": 0.9}),
        ("influence", ROWS, {}),
    ]:
        local = getattr(model, table)(**arguments, **({} if rows is None else {"frame": ROWS}))
        pd.testing.assert_frame_equal(client.analyze("asked", table, rows, **arguments), local)
    residuals = client.analyze("asked", "residuals", frame, kind="quantile", seed=2)["residual"]
    pd.testing.assert_series_equal(residuals, model.residuals(ROWS, "quantile", seed=2))
    limits = {"interval": 0.8, "kind": "prediction"}
    pd.testing.assert_frame_equal(client.predict("asked", frame, **limits), model.predict(ROWS, **limits))


@pytest.mark.parametrize(
    ("table", "arguments", "words"),
    [("save", {"path": "x"}, "no table"), ("vcov", {"client": "x"}, "no argument"), ("drop1", {}, 'needs "frame"')],
)
def test_the_server_calls_only_the_listed_tables_with_their_own_arguments(client, table, arguments, words):
    client.publish("guarded", fit(ROWS))
    with pytest.raises(lf.LinkfitError, match=words):
        client.analyze("guarded", table, **arguments)


def test_tariffs_and_scorecards_work_remotely(client, frame, tmp_path):
    params = {"family": "poisson", "lambda_": 0.01, "fused": ["group"], "monotone": {"b": "up"}, "fixed": {"a": 0.2}}
    x = ["a", "b", "group"]
    counts = client.train(lf.GLM(**params), x, "count", frame, name="counts")
    assert counts.coef() == lf.GLM(**params).train(x, "count", ROWS).coef()
    premium = lf.combine(counts, lf.fit("positive ~ colour", ROWS, family="gamma", link="log"))
    card = lf.fit("flag ~ band(a, 3) + colour", ROWS, family="binomial").scorecard()
    client.publish("premium", premium)
    client.publish("card", card)
    pd.testing.assert_frame_equal(client.predict("premium", frame), premium.predict(ROWS))
    pd.testing.assert_frame_equal(client.analyze("premium", "relativities"), premium.relativities())
    assert client.analyze("premium", "gini_index", frame, y="amount") == premium.gini_index(ROWS, y="amount")
    pd.testing.assert_frame_equal(client.analyze("counts", "lift_table", frame, groups=4), counts.lift_table(ROWS, 4))
    pd.testing.assert_frame_equal(client.analyze("card", "reasons", frame, top=2), card.reasons(ROWS, 2))
    pd.testing.assert_frame_equal(client.analyze("card", "table"), card.table())
    assert client.describe("card")["pdo"] == 20
    client.export("card", tmp_path / "card.sql", reasons=2)
    assert "reason2" in (tmp_path / "card.sql").read_text()
    with pytest.raises(lf.LinkfitError, match="parts"):
        client.evaluate("premium", frame)


def test_crossed_and_nested_groups_work_remotely(client, service, frame, tmp_path):
    arguments = {"formula": "count ~ a + (1 | group) + (1 | colour/size)"}
    params = {"family": "negativebinomial", "estimate_theta": True}
    local = lf.HGLM(**params).train(training_frame=ROWS, **arguments)
    remote = client.train(lf.HGLM(**params), training_frame=frame, name="crossed", **arguments)
    pd.testing.assert_frame_equal(remote.variance_components(), local.variance_components())
    new = ROWS.assign(group=ROWS["group"].replace("g1", "new"))
    scorer = lf.ScorerClient(service.address, token="sesame")
    assert scorer.score("crossed", new).predict.tolist() == local.predict(new, unseen="ignore")["predict"].tolist()

    fixed = local.predict(ROWS, random=False)
    pd.testing.assert_frame_equal(client.predict("crossed", ROWS[["a", "b"]], random=False), fixed)
    client.export("crossed", tmp_path / "fixed.linkfit", random=False)
    client.publish("fixed", tmp_path / "fixed.linkfit")
    assert scorer.score("fixed", ROWS[["a"]]).predict.tolist() == fixed["predict"].tolist()


def test_every_kind_of_smooth_works_remotely(client, service, frame):
    arguments = {"formula": "count ~ te(a, b, k=3) + s(u, bs='cc', k=5, by=size, period=c(0, 1)) + (1 | group)"}
    params = {"family": "poisson", "select": True, "scale": [[0.1, None], {"u:size.small": 0.01}]}
    local = lf.GAM(**params).train(training_frame=ROWS, **arguments)
    remote = client.train(lf.GAM(**params), training_frame=frame, name="smooths", **arguments)
    pd.testing.assert_frame_equal(remote.smooth_summary(), local.smooth_summary())
    beyond = ROWS.assign(a=ROWS["a"] * 3, u=ROWS["u"] - 7)
    scores = lf.ScorerClient(service.address, token="sesame").score("smooths", beyond)
    assert scores.predict.tolist() == local.predict(beyond)["predict"].tolist()
    few = ROWS.drop(columns="group")
    pd.testing.assert_frame_equal(client.predict("smooths", few, random=False), local.predict(few, random=False))


def test_frames_are_summarized_split_and_deleted(client, tmp_path):
    (tmp_path / "odd.csv").write_bytes(("Title\n" + ROWS.to_csv(sep=";", decimal=",", index=False)).encode("utf-16"))
    frame = client.upload(tmp_path / "odd.csv", levels={"grade": ["g4", "g3", "g2", "g1"]})
    columns = {column.name: column for column in client.frame(frame).columns}
    assert columns["a"].missing == ROWS["a"].isna().sum()
    assert columns["a"].mean == pytest.approx(ROWS["a"].mean())
    assert columns["a"].maximum == pytest.approx(ROWS["a"].max())
    assert columns["a"].standard_deviation == pytest.approx(ROWS["a"].std())
    assert columns["colour"].top_levels == ["blue", "green", "red"]
    assert "title" in frame.warnings[0]
    train, valid = client.split(frame, [0.8], seed=1)
    assert train.rows + valid.rows == 500 and 370 < train.rows < 430
    model = client.train(
        lf.GLM(family="ordinal"), formula="grade ~ a + C(w)", training_frame=train, validation_frame=valid
    )
    assert model.classes == ["g4", "g3", "g2", "g1"] and model.nobs(valid=True) == valid.rows and "w.2" in model.coef()
    client.delete_frame(frame)
    assert frame.id not in [one.id for one in client.frames()]
    with pytest.raises(NotFoundError):
        client.frame("../frames/" + train.id)
    with pytest.raises(lf.LinkfitError, match="Line 3"):
        (tmp_path / "bad.csv").write_text("a,b\n1,2\n3\n4,5\n")
        client.upload(tmp_path / "bad.csv")


def test_imports_come_only_from_allowed_locations(client, home):
    ROWS.to_parquet(home / "open/rows.parquet")
    (home / "secret.csv").write_text("a\n1\n")
    assert client.import_frame(f"file://{home}/open/*.parquet").rows == 500
    (home / "open/link.csv").symlink_to(home / "secret.csv")
    for url in (
        f"{home}/secret.csv",
        f"{home}/open/../secret.csv",
        f"{home}/open/link.csv",
        f"{home}/open",
        f"{home}/open-not",
        "secret.csv",
        "http://127.0.0.1:9/x.csv",
    ):
        with pytest.raises(AccessError):
            client.import_frame(url)


def test_jobs_are_checked_at_submission(client, service, frame, tmp_path):
    for estimator, y, error in [
        (lf.GLM(), "reel", 'Did you mean "real"'),
        (lf.GLM(export_checkpoints_dir=tmp_path), "real", "only in your own process"),
        (lf.GridSearch(lf.GLM(), {"export_checkpoints_dir": [str(tmp_path)]}), "real", "only in your own process"),
        (lf.GLM(custom_metric_func=len), "real", "cannot be sent"),
        (lf.GLM(model_id="../x"), "real", "valid model name"),
    ]:
        with pytest.raises(lf.LinkfitError, match=error):
            client.submit(estimator, y=y, training_frame=frame)
    with pytest.raises(lf.LinkfitError, match="needs values >= 0"):
        client.train(lf.GLM(family="poisson"), X, "real", frame)
    with pytest.raises(AuthenticationError):
        lf.Client(service.address).frames()


def test_a_grid_publishes_its_best_last_and_a_key_makes_submission_idempotent(client, frame):
    grid = lf.GridSearch(lf.GLM(family="binomial"), {"lambda_": [0.1, 0.001, 0.02]})
    first = client.submit(grid, X, "flag", frame, name="grid", sort_by="logloss", idempotency_key="k")
    again = client.submit(grid, X, "flag", frame, name="grid", sort_by="logloss", idempotency_key="k")
    assert first.id == again.id and [one.version for one in client.wait(first).models] == ["3", "2", "1"]
    assert client.load("grid").lambda_best() == 0.001
    with pytest.raises(lf.LinkfitError, match="different job"):
        client.submit(lf.GLM(), X, "real", frame, idempotency_key="k")
    assert client.set_alias("grid", "production", 1) == 1
    assert client.set_alias("grid", "production", 2) == 2
    assert client.rollback("grid", "production") == 1
    client.delete("grid", 2)
    assert client.publish("grid", fit(ROWS)) == 4
    assert next(entry.versions for entry in client.models() if entry.name == "grid") == [1, 3, 4]


def test_the_queue_cancellation_and_a_killed_job(client, service, frame):
    running = client.submit(endless(), X, "real", frame)
    pid = eventually(lambda: [event["pid"] for event in service.events("job started") if event["job"] == running.id])[0]
    doomed = client.submit(lf.GLM(), X, "real", frame)
    patient = client.submit(lf.GLM(), X, "real", frame)
    with pytest.raises(LimitError, match="queue"):
        client.submit(lf.GLM(), X, "real", frame)
    with pytest.raises(StateError, match="in use"):
        client.delete_frame(frame)
    assert client.job(patient).state == pb.JOB_STATE_QUEUED and client.cancel(doomed).state == pb.JOB_STATE_CANCELLED
    os.kill(pid, signal.SIGKILL)
    with pytest.raises(LimitError, match="lack of memory"):
        client.wait(running)
    assert client.wait(patient).models and [job.id for job in client.jobs()[:3]] == [patient.id, doomed.id, running.id]


def test_ctrl_c_cancels_the_job(client, frame):
    def interrupt(stage, fraction):
        if stage.startswith("Model"):
            _thread.interrupt_main()

    with listening(interrupt), pytest.raises(KeyboardInterrupt):
        client.train(endless(), X, "real", frame)
    assert client.jobs()[0].state == pb.JOB_STATE_CANCELLED


def test_the_command_line_works_through_a_server(service, home, tmp_path):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    remote = ["--server", service.address, "--client-token-file", home / "tokens"]
    frame = run("linkfit", "frames", "upload", tmp_path / "rows.csv", *remote).stdout.strip()
    assert frame in run("linkfit", "frames", "list", *remote).stdout
    trained = run("linkfit", "train", frame, "--y=real", "--x=a,b", "--lambda=0", "--name=cli", *remote)
    assert "Coefficients" in trained.stdout
    assert "succeeded\tcli:1" in run("linkfit", "jobs", "list", *remote).stdout
    predicted = pd.read_csv(io.StringIO(run("linkfit", "predict", "cli:1", tmp_path / "rows.csv", *remote).stdout))
    np.testing.assert_allclose(predicted, fit(ROWS, x=["a", "b"]).predict(ROWS), rtol=1e-12)


def test_a_restart_after_kill_9_loses_nothing_and_publishes_once(tmp_path):
    arguments = "linkfit", "trainer", "--data-dir", tmp_path, f"--port={free_port()}"
    with Service(*arguments) as first, lf.Client(first.address) as client:
        assert "Another trainer" in run(*arguments[:-1], "--port=0").stderr
        frame = client.upload(ROWS)
        jobs = [client.submit(lf.GLM(lambda_=0, nfolds=folds), X, "real", frame, name="m") for folds in (400, 0)]
        eventually(lambda: "fold" in client.job(jobs[0]).stage)
        first.process.kill()
        first.process.wait()
        with Service(*arguments):
            done = [client.wait(job) for job in jobs]
            assert [job.attempts for job in done] == [2, 1] and client.models()[0].versions == [1, 2]
            assert client.frames()[0].id == frame.id
            np.testing.assert_allclose(flat(client.load("m", 1).coef()), flat(fit(ROWS).coef()))


def test_a_repeated_publication_finds_its_own_version(tmp_path):
    registry = lf.Registry(tmp_path / "registry")
    other = fit(ROWS).to_bytes()
    fit(ROWS).save(tmp_path / "0.linkfit")
    assert runner._publish_once(registry, "m", tmp_path / "0.linkfit") == 1
    registry.publish("m", other)
    assert runner._publish_once(registry, "m", tmp_path / "0.linkfit") == 1 and registry.versions("m") == [1, 2]


def test_a_full_disk_is_a_clear_error_and_corrupts_nothing(tmp_path):
    with Service("linkfit", "trainer", "--data-dir", tmp_path) as service, lf.Client(service.address) as client:
        frame = client.upload(ROWS)
        pid = service.process.pid
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (2000, -1))  # Writes then fail much as on a full disk.
        for attempt in (lambda: client.upload(ROWS), lambda: client.submit(lf.GLM(), X, "real", frame)):
            with pytest.raises(LimitError, match="disk is full"):
                attempt()
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (-1, -1))
        assert len(client.frames()) == 1 and not client.jobs()
        assert client.train(lf.GLM(), X, "real", frame).nobs() == 500


def test_jobs_run_on_a_dask_cluster(tmp_path):
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as dask,
    ):
        options = "--data-dir", tmp_path, "--dask-scheduler", cluster.scheduler_address
        with Service("linkfit", "trainer", *options) as service:
            model = lf.Client(service.address).train(lf.GLM(lambda_=0), X, "real", ROWS)
            assert model.coef() == pytest.approx(fit(ROWS).coef())
        assert sum(dask.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 10


def test_the_job_database_pages_and_refuses_a_later_schema(tmp_path):
    store = JobStore(tmp_path / "jobs.sqlite")
    names = [store.add(pb.JobSpec(), "").id for _ in range(3)]
    jobs, token = store.page(2, "")
    assert [job.id for job in jobs + store.page(2, token)[0]] == names[::-1]
    sqlite3.connect(tmp_path / "jobs.sqlite").execute("PRAGMA user_version = 99")
    with pytest.raises(StateError, match="later release"):
        JobStore(tmp_path / "jobs.sqlite")


def test_a_formula_and_derived_columns_train_and_score_on_the_server(client, frame):
    estimator = lf.GLM(family="poisson", derived={"tier": "band(b, 3)"}, exposure_column="w")
    formula = "pmin(count, 4) ~ tier + ns(a, 2) + factor(flag) + lump(group, 0.04)"
    remote = client.train(estimator, training_frame=frame, validation_frame=frame, formula=formula, name="banded")
    local = estimator.train(formula=formula, training_frame=ROWS)
    assert remote.coef() == local.coef()
    pd.testing.assert_frame_equal(client.predict("banded", frame), local.predict(ROWS))
    assert client.evaluate("banded", frame)["mse"] == pytest.approx(local.mse())
    with pytest.warns(lf.FitWarning, match="nothing matched"):
        client.predict("banded", ROWS.assign(group=7))
    with pytest.raises(lf.LinkfitError, match='nearest known one is "log"'):
        client.submit(lf.GLM(), training_frame=frame, formula="count ~ lgo(b)")
