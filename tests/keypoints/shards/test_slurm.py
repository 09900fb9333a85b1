import os
import pickle
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mvref.errors import InputError
from mvref.runtime import slurm
from tests.bent_views import bent_views
from tests.io.samples import sample
from tests.test_accuracy import SMALL

pytestmark = pytest.mark.slow
needs_slurm = pytest.mark.skipif(
    not os.environ.get("MVREF_TEST_SLURM"), reason="needs the SLURM of .ci/slurm"
)


def running(name):
    command = ["squeue", "--noheader", "--array", "--states=RUNNING", f"--name={name}", "--format=%i"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_pickled_jobs_store_what_a_local_run_finds(tmp_path, monkeypatch):
    def run_here(job, missing, gather, *_):
        for shards in (missing[:1], missing):  # the second job finds its first shard stored
            pickle.loads(pickle.dumps(job))(shards)
        assert len(missing) == 3 and not gather(missing)

    monkeypatch.setattr("mvref.keypoints.shards.run.run_on_slurm", run_here)
    np.testing.assert_equal(sample().refine(slurm=2, work_dir=tmp_path), sample().refine())


@needs_slurm
def test_four_jobs_with_one_killed_give_the_local_keypoints(tmp_path, caplog):
    scene, name = bent_views(*SMALL)[0], f"align-{os.getpid()}"
    local = scene.refine()
    with ThreadPoolExecutor(1) as pool:
        settings = {"job-name": name, "time": 10}
        spread = pool.submit(
            scene.refine, slurm=4, slurm_options=settings, work_dir=tmp_path / "a b", threads=1
        )
        while not (jobs := running(name)) and not spread.done():
            time.sleep(0.02)
        while "running them again" not in caplog.text and not spread.done():
            subprocess.run(["scancel", "--signal=KILL", "--full", jobs[0]], check=False, capture_output=True)
            time.sleep(0.1)
        for image, points in spread.result().items():
            np.testing.assert_array_equal(points, local[image])
    assert f"SLURM job {jobs[0]} ended" in caplog.text


@needs_slurm
def test_jobs_that_keep_failing_end_the_run_with_their_log(tmp_path, monkeypatch):
    monkeypatch.setattr(np, "savez", lambda *paths, **arrays: None)
    monkeypatch.setattr(slurm, "ATTEMPTS", 2)
    with pytest.raises(OSError, match=r"(?s)2 SLURM jobs in a row ended early.*graph\.npz"):
        sample().refine(slurm=1, work_dir=tmp_path, threads=1)


@needs_slurm
def test_a_refused_submission_gives_slurms_reason(tmp_path):
    with pytest.raises(InputError, match=r"(?is)refused.*invalid partition"):
        sample().refine(slurm=2, slurm_options={"partition": "absent"}, work_dir=tmp_path)


@pytest.mark.parametrize("settings", [{"comment": "a\ntouch b"}, {"x\ny": "1"}])
def test_settings_cannot_add_lines_to_the_job_script(tmp_path, settings):
    with pytest.raises(InputError, match="SLURM option"):
        sample().refine(slurm=2, slurm_options=settings, work_dir=tmp_path)


def test_slurm_needs_a_work_folder_and_a_cluster(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="needs work_dir"):
        sample().refine(slurm=2)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="has no sbatch"):
        sample().refine(slurm=2, work_dir=tmp_path)
