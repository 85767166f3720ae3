import csv
import os
import pickle
from concurrent.futures import Future, ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import realize
from realize import fit_batch, structures
from realize.batch import BatchInterrupted
from realize.batch._fit import as_sources
from realize.errors import FormatError, InputError
from tests.batch.lots import S, response, write_lot

QUICK = {"structure": "dead_time", "order": 1}


def saved(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def lot(tmp_path_factory):
    """Files, one of them bad, and their models from a serial run."""
    folder = tmp_path_factory.mktemp("lot")
    files = write_lot(folder, {"a.s1p": 0.4, "b.s1p": 0.5, "c.s1p": 1.1})
    (folder / "b.s1p").write_text("# Hz S RI\n1 2")
    (folder / "d.csv").write_text(
        "t,u,y\n" + "".join(f"{t},{int(t > 4)},{1 - 0.8 ** max(t - 7.5, 0)}\n" for t in range(40))
    )
    files.append(str(folder / "d.csv"))
    return (
        files,
        fit_batch(files, jobs=1, models=folder / "serial", **QUICK),
        saved(folder / "serial"),
    )


def test_a_bad_file_does_not_stop_the_others(lot):
    files, batch, models = lot
    assert [item.status for item in batch] == ["fitted", "failed", "fitted", "fitted"]
    assert "line 2" in batch[1].message
    delays = [result.delays[0].value for result in batch.results.values()]
    assert delays == pytest.approx([0.4, 1.1, 2.5], abs=0.01)
    assert sorted(models) == ["a.json", "c.json", "d.json"]
    assert_array_equal(
        realize.load(batch[0].model_file)(S), realize.fit(files[0], **QUICK).model(S)
    )


class Fatal:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (9,)


def test_processes_give_the_same_models_even_if_one_dies(lot, tmp_path):
    files, serial, models = lot
    batch = fit_batch([Fatal(), *files], jobs=2, models=tmp_path, **QUICK)
    assert "died" in batch[0].message
    assert saved(tmp_path) == models
    assert [item.message for item in batch[1:]] == [item.message for item in serial]


def test_a_dask_cluster_gives_the_same_models(lot, tmp_path):
    distributed = pytest.importorskip("distributed")
    from typer.testing import CliRunner

    from realize.cli._app import app

    files, _, models = lot
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        fit_batch(files, executor=client, models=tmp_path / "call", **QUICK)
        flags = ["--scheduler", cluster.scheduler_address, "-o", str(tmp_path / "command")]
        flags += [f"--{name}={value}" for name, value in QUICK.items()]
        assert CliRunner().invoke(app, ["fit", *files, *flags]).exit_code == 2
        assert client.status == "running"
    assert saved(tmp_path / "call") == saved(tmp_path / "command") == models


@pytest.mark.parametrize("structure", ["paths", "loop", structures.fractional(0.5)], ids=str)
def test_results_survive_pickling(structure):
    result = realize.fit(response(0.1), structure, order=2)
    values = result.model(S[1:])
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert_array_equal(copy.model(S[1:]), values)
    assert_array_equal(copy.response_std(S[1:]), result.response_std(S[1:]))


def test_an_interrupt_keeps_every_finished_model(tmp_path):
    class Stalling:
        """Has done its third task, unseen, when the interrupt comes with the fourth."""

        def __init__(self):
            self.tasks = []

        def submit(self, function, data):
            if len(self.tasks) == 3:
                self.tasks[2].set_result(function(response(0.3)))
                raise KeyboardInterrupt
            self.tasks.append(Future())
            if len(self.tasks) == 1:
                self.tasks[0].set_result(function(data))
            return self.tasks[-1]

    executor, sources = Stalling(), {name: response(0.3) for name in "abcd"}
    with pytest.raises(BatchInterrupted) as interrupt:
        fit_batch(sources, executor=executor, models=tmp_path, **QUICK)
    assert list(interrupt.value.batch.results) == ["a", "c"]
    assert sorted(saved(tmp_path)) == ["a.json", "c.json"]
    assert executor.tasks[1].cancelled()


def test_a_model_that_cannot_be_saved_stays_in_the_batch(tmp_path):
    (tmp_path / "a.json").mkdir()
    with ThreadPoolExecutor(1) as executor:
        sources = {"a": response(0.3), "b": response(0.4)}
        batch = fit_batch(sources, executor=executor, models=tmp_path, tol=1e-9, **QUICK)
        assert executor.submit(int).result() == 0
    assert [item.status for item in batch] == ["failed", "missed"]
    assert batch[1].message.code == "tol_missed"
    assert list(batch.results) == ["a", "b"]


def test_names_stay_text_in_the_summary(tmp_path):
    names = ["=1+1", " +A1", '@x,"y"\r\n-2', "a;=B2", "<b>温度</b>"]
    batch = fit_batch(dict.fromkeys(names, response(0.4)), jobs=1, **QUICK)
    batch.write_csv(path := tmp_path / "lot.csv")
    with path.open(encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["file"] for row in rows] == ["'=1+1", "' +A1", '\'@x,"y"  -2', "a;'=B2", names[4]]
    assert float(rows[0]["delay_s"]) == batch[0].result.delays[0].value
    assert len(str(batch).splitlines()) == 6
    assert "<b>" not in batch._repr_html_()
    batch.write_csv(path)
    path.write_text("t,u,y")
    with pytest.raises(FormatError, match="no summary"):
        batch.write_csv(path)
    assert path.read_text() == "t,u,y"


def test_results_are_named_after_their_files():
    files = ["lot/a.s2p", "x/b.s2p", "y/B.s2p", "c.s2p", "c.csv", "lot/a.s2p"]
    assert [source.stem for source in as_sources(files)] == ["a", "x_b", "y_B", "c.s2p", "c.csv"]


@given(
    st.lists(st.text("aA./_~1\n", min_size=1, max_size=6), min_size=1, max_size=12), st.booleans()
)
def test_no_two_results_share_a_name_or_leave_their_folder(names, as_keys):
    stems = [source.stem for source in as_sources(dict.fromkeys(names) if as_keys else names)]
    assert len({stem.casefold() for stem in stems}) == len(set(names))
    assert not any("/" in stem or stem.startswith(".") for stem in stems)


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ([], {}, "empty"),
        ("no/such/*.s2p", {}, "No file matches"),
        (response(1), {}, "no batch"),
        (["a.s2p"], {"tolerance": 1}, "no argument 'tolerance'"),
        (["a.s2p"], {"tol": 3}, "tol is 3"),
        (["a.s2p"], {"reading": {"band": 3}}, "band"),
        (["a.s2p"], {"jobs": 0}, "jobs"),
        (["a.s2p"], {"executor": "tcp://127.0.0.1:8786"}, "Client"),
        ([response(1)], {"reading": {"dt": 1}}, "for files"),
    ],
)
def test_bad_arguments_are_refused_at_once(sources, options, message):
    with pytest.raises(InputError, match=message):
        fit_batch(sources, **options)
