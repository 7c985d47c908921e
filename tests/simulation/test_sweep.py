import os
import time
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pandas as pd
import pytest

import psas_control as psas


def relay_period(width, rng):
    cycle = psas.find_limit_cycle(psas.relay_feedback(ct.tf(1, [1, 1]), hysteresis=width), 0)
    return {"period": cycle.period, "draw": rng.random()}


def test_the_table_does_not_depend_on_where_the_calls_run():
    cases, tables = {"width": [0.1, 0.5, 2, 0.9]}, []
    with ThreadPoolExecutor(3) as threads:
        for where in ({"workers": 1}, {"workers": 2}, {"executor": threads}):
            with pytest.warns(psas.PsasWarning, match="1 of 4 cases failed"):
                tables.append(psas.sweep(relay_period, cases, seed=5, **where))
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], check_exact=True)
    done = tables[0][tables[0].error.isna()]
    np.testing.assert_allclose(done.period, 4 * np.arctanh([0.1, 0.5, 0.9]), rtol=1e-12)
    assert tables[0].error[2].startswith("NoLimitCycleError")
    assert done.draw.is_unique


def test_lambdas_and_plants_reach_other_processes():
    plants = [ct.ss(-1, gain, 1, 0) for gain in (2, 3)]
    table = psas.sweep(lambda plant: float(plant.dcgain()), plants, workers=2)
    assert list(table.result) == [2, 3]
    assert table.case[0] is plants[0]


@pytest.mark.slow
def test_a_case_that_crashes_its_process_is_recorded():
    with pytest.warns(psas.PsasWarning, match="1 of 5"):
        table = psas.sweep(lambda k: os._exit(1) if k == 1 else k, range(5), workers=2)
    assert list(table.result.dropna()) == [0, 2, 3, 4]
    assert "Terminated" in table.error[1]


def test_combinations_and_clashing_names():
    table = psas.sweep(lambda a, b: {"a": a * b}, {"a": [1, 2], "b": [10, 20]}, workers=1)
    assert list(table) == ["a", "b", "a_result", "error"]
    assert list(table.a_result) == [10, 20, 20, 40]
    with pytest.raises(TypeError, match="brackets"):
        psas.sweep(abs, {"a": 1})


@pytest.mark.slow
def test_dask_with_a_worker_lost_in_mid_sweep(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    marker = tmp_path / "died"

    def case(k, rng):
        if k == 5 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        time.sleep(0.02)
        return {"draw": rng.random(), "process": os.getpid()}

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        processes = set(client.run(os.getpid).values())
        table = psas.sweep(case, range(16), seed=1, executor=client.get_executor())
    assert int(marker.read_text()) in processes
    assert table.error.isna().all()
    assert os.getpid() not in set(table.process)
    assert list(table.draw) == list(psas.sweep(case, range(16), seed=1, workers=1).draw)


@pytest.mark.slow
def test_dask_runs_a_repeated_sweep_again(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.Client(n_workers=1, **options) as client:
        tables = [
            psas.sweep(lambda k: os.urandom(8), range(6), executor=client.get_executor())
            for _ in range(4)
        ]
    assert len({draw for table in tables for draw in table.result}) == 24


@pytest.mark.slow
def test_random_draws_differ_from_case_to_case_or_the_sweep_warns():
    from numpy.random import normal
    from scipy.stats import norm

    table = psas.sweep(lambda _: {"a": norm.rvs(), "b": normal()}, range(4), workers=2)  # noqa: NPY002
    assert table["a"].nunique() == table["b"].nunique() == 4
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="pass seed="):
        psas.sweep(lambda _: rng.normal(), range(2), workers=2)
