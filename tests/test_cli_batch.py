import csv
import json
import os
import signal

import jax
import numpy as np
import psutil
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr

import rua_jax as rua
from rua_jax.commands.compiled_code import keeping_compiled_code
from rua_jax.execution import long_rows
from rua_jax.execution.resuming import checkpoint_files
from rua_jax.io import folders
from rua_jax.io.study import read_study
from tests.fleets import calibrated, draws_of, exact, fleet, interrupt_after, write_study
from tests.statistics import SIGMAS

LOAD = 'load = { distribution = "Normal", mean = 5, std = 1 }'


def write_fleet(folder, datasets):
    rows = [f"{name},{y}" for name, data in datasets.items() for y in data["force"]]
    (folder / "fleet.csv").write_text("\n".join(["spring,force", *rows[::2], *rows[1::2]]))
    return write_study(folder), "--data", folder / "fleet.csv", "--group", "spring"


def table(folder):
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def assert_rows(rows, datasets):
    for name, data in datasets.items():
        mean, std, _ = exact(data)
        assert rows[name]["ok"] == "True" and int(rows[name]["specimens"]) == len(data["force"])
        assert abs(float(rows[name]["k mean"]) - mean) <= SIGMAS * std / np.sqrt(100)


def test_a_folder_and_a_grouping_column_read_alike(tmp_path):
    study, folder = write_study(tmp_path), tmp_path / "tables"
    folder.mkdir()
    for name, text in {
        "a.csv": "1,5\n2,25",
        "b.TXT": "1,250\n3,5",
        "notes.pdf": "",
        ".x": "",
    }.items():
        (folder / name).write_text(
            f"force;day\n{text}\n".replace("\n", ";1\n").replace("day;1", "day")
        )
    (tmp_path / "all.csv").write_text("Spring;force\na;1,5\nb;1,250\na;2,25\nb;3,5\nc;1,125\n")
    by_file = read_study(study, folder).batch
    by_column = read_study(study, tmp_path / "all.csv", group="spring").batch
    assert by_file.skipped_files == ["notes.pdf"] and list(by_column.members) == ["a", "b", "c"]
    for batch in by_file, by_column:
        assert_array_equal(
            [batch.members[n].data["force"] for n in "ab"], [[1.5, 2.25], [1.25, 3.5]]
        )
    assert by_column.members["c"].data["force"] == 1.125


@pytest.mark.parametrize(
    ("text", "group", "message"),
    [
        ("a,1\n,2", "spring", "line 3, column 'spring': the cell is empty"),
        ("a,1\nA,2", "spring", "line 2 has 'a' and line 3 has 'A'"),
        ("a,1\n#a,2", "spring", "line 3: this row starts with #"),
        ("a,1\nTotal,1", "spring", "not a specimen"),
        ("a,x", "spring", "No data set can be read.*line 2"),
        ("a,1", "sprung", "Did you mean 'spring'"),
        ("a,1", "Force", "cannot both"),
    ],
)
def test_a_fault_in_the_grouping_is_located(text, group, message, tmp_path):
    (tmp_path / "all.csv").write_text(f"spring,force\n{text}\n")
    with pytest.raises(rua.InputError, match=message):
        read_study(write_study(tmp_path), tmp_path / "all.csv", group=group)


def test_a_bad_cell_does_not_change_the_decimal_mark_of_the_others(tmp_path):
    (tmp_path / "all.csv").write_text('spring,force\na,1.250\nb,"980,5"\nc,oops\n')
    members = read_study(write_study(tmp_path), tmp_path / "all.csv", group="spring").batch.members
    assert members["a"].data["force"] == 1250 and "'oops'" in str(members["c"])


def test_a_second_start_leaves_the_first_its_folder(rua_command, tmp_path):
    arguments = write_fleet(tmp_path, fleet(1))
    name = folders.command_name(arguments[0], arguments[2], None, repr({"group": "spring"}), None)
    kept = folders.checkpoint_folder(arguments[0], None, name)
    folder = folders.new_results_folder(tmp_path, None, name)
    with checkpoint_files.held(kept, False, False), folders.filling(folder, name):
        status, _, errors = rua_command("run", *arguments)
        assert status == 2 and "Another run" in errors and folder.exists() and kept.exists()


def test_an_unfinished_folder_keeps_none_of_its_old_results(tmp_path):
    with pytest.raises(KeyboardInterrupt), folders.filling(tmp_path, "same"):
        (tmp_path / "members").mkdir()
        for name in ("result.nc", "members/1", "notes.txt"):
            (tmp_path / name).touch()
        raise KeyboardInterrupt
    with pytest.raises(rua.InputError, match="in use"):
        folders.new_results_folder(tmp_path, tmp_path, "other")
    with folders.filling(folders.new_results_folder(tmp_path, tmp_path, "same"), "same"):
        assert len(list(tmp_path.iterdir())) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.thorough
def test_an_interrupted_batch_resumes_and_ends_in_a_table(rua_command, tmp_path, monkeypatch):
    datasets = fleet(5)
    odd = {"=1+1": {"force": [5.0, 5.1]}, "../up": {"force": [5.0]}, "torn": {"force": ["5", "x"]}}
    command = "run", *write_fleet(tmp_path, datasets | odd), "--output", "out", "--no-progress"

    study = tmp_path / "study.toml"
    text = study.read_text().replace("[inputs]", f'limit_state = "g"\n[inputs]\n{LOAD}')
    study.write_text(f"{text}[failure]\nsamples = 2000\n")
    with (tmp_path / "model.py").open("a") as file:
        file.write('\ndef g(x): return x["k"] - x["load"]')
    started = interrupt_after(4, monkeypatch)
    status, _, errors = rua_command(*command)
    assert status == 130 and "same command" in errors
    model = (tmp_path / "model.py").read_text()
    (tmp_path / "model.py").write_text(model.replace('x["k"]', '2 * x["k"]'))
    status, _, errors = rua_command(*command)
    assert status == 2 and "model" in errors and "--restart" in errors
    (tmp_path / "model.py").write_text(model)
    status, output, _ = rua_command(*command)
    assert status == 3 and started == [7, 3] and "7 of 8 data sets are ok" in output
    rows = table(tmp_path / "out")
    assert_rows(rows, datasets)
    for name, data in datasets.items():
        mean, std, _ = exact(data)
        # A draw's pf scatters by at most 0.4 std, and its 2,000 samples are shared by all draws.
        error = np.hypot(0.4 * std / np.sqrt(100), 0.5 / np.sqrt(2000))
        assert (
            abs(float(rows[name]["pf mean"]) - ndtr((5 - mean) / np.hypot(1, std)))
            <= SIGMAS * error
        )
    assert rows["torn"]["status"] == "BAD_DATA" and "'x' is not a number" in rows["torn"]["message"]
    assert rows["torn"]["k mean"] == "" and "'=1+1" in rows
    own = tmp_path / "out" / rows["../up"]["folder"]
    assert own.resolve().parent.name == "members"
    assert json.loads((own / "summary.json").read_text())["calibration"]["ok"]
    assert imread(tmp_path / "out" / "batch.png").std() > 0
    assert not [*tmp_path.glob("checkpoint*"), *tmp_path.glob("out/UNFINISHED*")]


@pytest.mark.thorough
def test_a_dask_cluster_gives_the_same_and_a_killed_worker_loses_nothing(
    rua_command, tmp_path, monkeypatch
):
    from distributed import Client, LocalCluster

    datasets, whole, killed = fleet(100), long_rows.as_finished, []
    # Each worker would otherwise compile the same program, and again for the command.
    with keeping_compiled_code(True):
        expected = draws_of(calibrated(datasets))
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    local = "127.0.0.1:0"
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=local,
            worker_dashboard_address=local,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):

        def with_a_death(*arguments):
            for value in whole(*arguments):
                if not killed:
                    busy = {worker: len(keys) for worker, keys in client.processing().items()}
                    victim = max(busy, key=busy.get)
                    killed.append(busy[victim])
                    os.kill(cluster_ids[victim], signal.SIGKILL)
                yield value

        cluster_ids = client.run(os.getpid)
        family = psutil.Process(), *map(psutil.Process, cluster_ids.values())
        sockets = [own for process in family for own in process.net_connections()]
        assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {"127.0.0.1"}
        monkeypatch.setattr(long_rows, "as_finished", with_a_death)
        found = calibrated(datasets, client=client)
        assert killed[0] > 0
        assert_allclose(draws_of(found), expected, rtol=1e-9)
        few = write_fleet(tmp_path, fleet(3))
        monkeypatch.setattr(long_rows, "_in_this_process", None)
        assert rua_command("run", *few, "--scheduler", cluster.scheduler_address)[0] == 0
    assert_rows(table(tmp_path / "results"), fleet(3))
