"""Workers, GPUs and clusters change where a study runs, and nothing in its results."""

import gc
import sys
import threading
import weakref
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch

from client.learning import device
from client.learning.examples import Examples
from fedeeg.errors import InputError
from parties import Lab, until
from sim.evaluation import arms
from sim.evaluation.protocols import make_folds
from sim.execution import workers
from sim.run import prepare, run_study
from study import messages
from study.network.address import free_port

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_cluster_that_loses_a_worker_gives_the_serial_and_parallel_results(make_study, tmp_path):
    study = make_study(model={"name": "cnn3d"}, simulation={"folds": 2, "synthetic_subjects": 4})
    address, out = f"tcp://127.0.0.1:{free_port()}", tmp_path / "cluster"
    dask = sys.executable, "-m", "dask"
    # Every address is given: without one, Dask looks for its own by way of an outside one.
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with Lab(tmp_path) as lab:
        lab.spawn(*dask, "scheduler", "--port", address.rsplit(":")[-1], *local)
        options = "--no-nanny", "--nthreads", 2, "--local-directory", tmp_path / "dask"
        victim, other = (lab.spawn(*dask, "worker", address, *options, *local) for _ in range(2))
        until(lambda: all("Registered to" in worker.said() for worker in (victim, other)))
        at_kill = []

        def kill():
            at_kill.append(len(until(lambda: list(out.glob("folds/*.safetensors")))))
            victim.kill()

        (killer := threading.Thread(target=kill)).start()
        run_study(study, out, cluster=address, device="cpu")
        killer.join()
    assert 0 < at_kill[0] < 6
    for jobs in (1, 2):
        run_study(study, tmp_path / str(jobs), jobs=jobs, device="cpu")
        assert contents(tmp_path / str(jobs)) == contents(out)


def test_a_cluster_that_is_not_there_is_named(make_study, tmp_path, monkeypatch):
    monkeypatch.setattr("sim.execution.cluster._CONNECT_SECONDS", 0.2)
    with pytest.raises(InputError, match="No Dask scheduler"):
        run_study(make_study(), tmp_path, cluster=f"tcp://127.0.0.1:{free_port()}")


def test_sites_that_share_the_cores_give_the_same_bytes(make_study, tmp_path, monkeypatch):
    study = make_study(
        model={"name": "camnn"},
        simulation={"protocol": "holdout", "arms": ["federated"], "sites": 3},
    )
    pools, real = [], workers.run_arm
    monkeypatch.setattr(workers, "_WORTH_SPREADING", 0)
    monkeypatch.setattr(workers, "run_arm", lambda e, *a: pools.append(e.site_pool) or real(e, *a))
    for jobs in (1, 2):
        run_study(study, tmp_path / str(jobs), jobs=jobs, device="cpu")
    assert [pool is not None for pool in pools] == [False, True]
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


def test_neither_updates_nor_windows_are_held_per_site(make_study, tmp_path, monkeypatch):
    alive, most, real = weakref.WeakValueDictionary(), [], messages.pack_update

    def pack(update):
        content = real(update)
        gc.collect()  # Flower's records refer to themselves
        most.append(len(alive))
        return content

    def unpack(content, order, real=messages.unpack_update):
        update = real(content, order)
        alive[len(most), 0], alive[len(most), 1] = update.weights["classifier.weight"], content
        return update

    monkeypatch.setattr(messages, "pack_update", pack)
    monkeypatch.setattr(messages, "unpack_update", unpack)
    study = make_study(simulation={"sites": 8, "protocol": "holdout", "arms": ["federated"]})
    run_study(study, tmp_path, jobs=1)
    assert len(most) == 12 and 0 < max(most) <= 4
    experiment, _, sites = prepare(study)
    [fold] = make_folds(study, study.simulation, experiment.windows, sites)
    training, _ = arms._fold_data(replace(experiment, device="cpu"), fold, "federated")
    assert all(own.inputs is experiment.inputs for own in training.values())


def test_running_tasks_go_round_the_gpus(monkeypatch, tmp_path):
    used = []

    @contextmanager
    def device(number):
        used.append(number)
        yield

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "device", device)
    assert workers.count_jobs(None, "cuda") == 2
    with workers.own_gpu("cuda", tmp_path):
        with workers.own_gpu("cuda", tmp_path), workers.own_gpu("cuda", tmp_path):
            pass
        with workers.own_gpu("cuda", tmp_path):
            pass
    assert used == [0, 1, 0, 1]


@pytest.mark.parametrize(("free", "moved"), [(10_000, True), (1000, False)])
def test_inputs_stay_on_the_device_if_they_fit(monkeypatch, free, moved):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda: (free, free))
    examples = device.on_device(Examples(np.zeros((20, 10), "f4"), np.zeros(20, int)), "meta")
    assert isinstance(examples.inputs, torch.Tensor) == moved
    x, y = examples.take(np.arange(5, 15)).batch(np.arange(3), "meta")
    assert (x.device.type, y.device.type, x.shape) == ("meta", "meta", (3, 10))


def test_a_gpu_that_runs_out_of_memory_is_explained(make_study, tmp_path, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(workers, "run_arm", full)
    with pytest.raises(InputError, match=r"Lower training\.batch_size"):
        run_study(make_study(), tmp_path, jobs=1)


@needs_cuda
@pytest.mark.parametrize("privacy", [{}, {"privacy": {"epsilon": 3.0, "unit": "window"}}])
def test_every_gpu_trains_as_the_cpu_does(make_study, tmp_path, privacy):
    study = make_study(
        model={"name": "cnn3d"}, simulation={"folds": 2, "arms": ["federated"]}, **privacy
    )
    cpu, gpu = (
        run_study(study, tmp_path / d, device=d)["arms"]["federated"] for d in ("cpu", "cuda")
    )
    assert gpu["balanced_accuracy"] == pytest.approx(cpu["balanced_accuracy"], abs=0.15)
