import json
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openmdao.api as om
import psutil
import pytest
from problems import bar, bar_area, bar_index, bar_study, coupled_problem, coupled_study

import mdao_rel as mr
from mdao_rel_cases import truss

TESTS = Path(__file__).parents[1]


def require(is_there, what):
    if not is_there and not os.environ.get("CI"):
        pytest.skip(f"no {what}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda **how: truss.build().optimize(**how),
        lambda **how: bar_study().optimize("pma", verify=True, verify_cov=0.1, **how),
        lambda **how: bar_study().optimize(driver="ga", driver_options={"max_gen": 3}, **how),
        lambda **how: coupled_study(lambda: coupled_problem()).optimize(**how),
        lambda **how: bar_study().analyze("margin", "subset", cov=0.3, **how),
    ],
)
def test_results_and_counts_do_not_depend_on_the_workers(run):
    with ThreadPoolExecutor(3) as threads:
        assert run(executor=threads).to_dict() == run().to_dict()


@pytest.mark.parametrize(("driver", "together"), [("slsqp", 3), ("ga", 12)])
def test_independent_runs_are_under_way_together(driver, together):
    """Every run waits a while for company, unless enough have once been seen at the same time."""
    running, enough = [], threading.Event()

    def sociable(area, strength, load):
        running.append(area)
        if len(running) >= together:
            enough.set()
        enough.wait(0.2)
        running.pop()
        return bar(area, strength, load)

    options = {"max_gen": 1} if driver == "ga" else None
    with ThreadPoolExecutor(16) as threads:
        bar_study(sociable).optimize(driver=driver, driver_options=options, executor=threads)
    assert enough.is_set()


def test_each_thread_builds_its_own_problem_once_and_a_live_one_is_refused():
    builders = []

    def build():
        builders.append(threading.get_ident())
        return coupled_problem()

    with ThreadPoolExecutor(2) as threads:
        coupled_study(build).analyze("y", "monte-carlo", max_runs=100, executor=threads)
        with pytest.raises(mr.InputError, match="cannot share one"):
            coupled_study(coupled_problem()).optimize(executor=threads)
    assert len(builders) == len(set(builders)) == 3


def wrapped_solver():
    class Solver(om.ExternalCodeComp):
        def setup(self):
            self.add_input("load", 100.0)
            self.add_output("stress")
            self.options["command"] = ["sh", "solver.sh"]
            self.options["poll_delay"] = 0.002

        def compute(self, inputs, outputs):
            Path("deck.txt").write_text(repr(inputs["load"].item()))
            super().compute(inputs, outputs)
            outputs["stress"] = float(Path("answer.txt").read_text())
            if outputs["stress"] != inputs["load"]:
                raise RuntimeError("another worker wrote in this folder")

    problem = om.Problem(reports=False)
    problem.model.add_subsystem("solver", Solver(), promotes=["*"])
    return problem


@pytest.mark.slow
def test_processes_run_a_wrapped_solver_in_folders_of_their_own():
    Path("solver.sh").write_text("sleep 0.01; cp deck.txt answer.txt")
    Path("deck.txt").write_text("left by an earlier run")
    study = mr.Study(wrapped_solver)
    study.add_random_var("load", mr.Normal(std=10))
    study.add_limit_state("stress", upper=100)
    estimate = study.analyze("stress", "monte-carlo", max_runs=100, executor=2)
    assert estimate.interval[0] < 0.5 < estimate.interval[1]
    assert Path("deck.txt").read_text() == "left by an earlier run"
    assert not Path("answer.txt").exists()
    with ThreadPoolExecutor(4) as threads:
        assert (
            study.analyze("stress", "monte-carlo", max_runs=100, executor=threads).pf == estimate.pf
        )


@pytest.mark.slow
def test_a_dead_worker_leaves_record_and_cache_and_no_process():
    def crashing(area, strength, load):
        if area < 6.1:
            os._exit(1)
        return bar(area, strength, load)

    with pytest.raises(mr.ReliabilityError, match="A worker died"):
        bar_study(crashing).optimize(executor=2, cache="runs.db", record="run")
    assert not [p for p in psutil.Process().children() if "spawn_main" in " ".join(p.cmdline())]
    assert mr.load_run("run").iterations
    whole, resumed = bar_study().optimize(), bar_study().optimize(cache="runs.db")
    assert resumed.design == whole.design
    assert resumed.evaluations < whole.evaluations


SLOW_CASE = """
import os, sys
from openmdao.utils.shell_proc import ShellProc
sys.path.insert(0, {tests!r})
from problems import bar, bar_study

def slow(area, strength, load):
    if area < {below} and os.path.exists({hold!r}):
        ShellProc(["sleep", "600"]).wait()  # in a session of its own, as ExternalCodeComp has it
    return bar(area, strength, load)

def build():
    return bar_study(slow)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "below"), [(signal.SIGINT, 7.0), (signal.SIGKILL, 6.1)])
def test_a_stopped_command_leaves_no_process_and_resumes(stop, below):
    hold = Path("hold").absolute()
    hold.touch()
    Path("case.py").write_text(SLOW_CASE.format(tests=str(TESTS), below=below, hold=str(hold)))
    words = ["run", "case.py", "--workers", "2", "--cache", "runs.db", "--out", "run"]
    # Tests that run in a shell's background ignore SIGINT, and the command would inherit that.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    study = psutil.Popen(
        [Path(sys.executable).with_name("mdao-rel"), *words], stderr=subprocess.PIPE
    )
    signal.signal(signal.SIGINT, earlier)
    for _ in range(1200):
        family = study.children(recursive=True)
        if any(process.name() == "sleep" for process in family):
            break
        time.sleep(0.1)
    folder = Path(next(process for process in family if process.name() == "sleep").cwd())
    study.send_signal(stop)
    assert b"Traceback" not in study.communicate(timeout=60)[1]
    assert not [
        p for p in psutil.wait_procs(family, timeout=5)[1] if p.status() != psutil.STATUS_ZOMBIE
    ]
    assert not folder.exists()
    assert mr.load_run("run").iterations[0].design == {"area": 8}
    assert bar_study().optimize(cache="runs.db").design == bar_study().optimize().design


def test_ctrl_c_without_workers_ends_a_wrapped_solver():
    # The solver plays the user, once it is under way.
    Path("solver.sh").write_text(f"echo $$ > pid; sleep 0.2; kill -INT {os.getpid()}; sleep 600")
    study = mr.Study(wrapped_solver)
    study.add_random_var("load", mr.Normal(std=10))
    study.add_limit_state("stress", upper=100)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as held:
            study.analyze("stress")
    finally:
        signal.signal(signal.SIGINT, earlier)
    # Holding the traceback keeps the ended solver from being reaped, so its status can be read.
    assert os.waitpid(int(Path("pid").read_text()), 0)[1] == signal.SIGTERM, held


def test_an_exception_in_a_worker_reaches_the_user_with_its_inputs():
    with ThreadPoolExecutor(2) as threads, pytest.raises(ZeroDivisionError) as caught:
        bar_study(lambda area, strength, load: 1 // 0).optimize(executor=threads)
    assert "area=8." in caught.value.__notes__[0]


MPI_PROGRAM = """
import json
import math, sys
sys.path.insert(0, {tests!r})
from mpi4py.futures import MPIPoolExecutor
from problems import coupled_problem, coupled_study

if __name__ == "__main__":
    with MPIPoolExecutor() as executor:
        result = coupled_study(lambda: coupled_problem()).optimize(executor=executor)
    with open("result.json", "w") as file:
        json.dump(result.to_dict(), file)
"""


@pytest.mark.slow
def test_under_mpiexec():
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    require(mpiexec, "mpiexec")
    Path("study.py").write_text(MPI_PROGRAM.format(tests=str(TESTS)))
    words = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", "study.py"]
    subprocess.run(words, check=True, timeout=200, env={**os.environ, "OPENMDAO_USE_MPI": "0"})
    serial = coupled_study(coupled_problem()).optimize()
    assert json.loads(Path("result.json").read_text()) == serial.to_dict()


@pytest.mark.slow
def test_on_a_dask_cluster():
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        require(False, "Dask")
        raise
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": "dask"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        result = bar_study().optimize(executor=client.get_executor())
    assert result.to_dict() == bar_study().optimize().to_dict()
    assert result.design["area"] == pytest.approx(bar_area(), rel=1e-4)


@pytest.mark.slow
def test_a_worker_finds_files_by_any_relative_path(monkeypatch):
    def reads(area, strength, load):
        paths = "own.txt", "../data/shared.txt", "../run/own.txt", "../../far.txt"
        return bar(area, strength, load * math.prod(float(Path(p).read_text()) for p in paths))

    for path, factor in (("a/run/own.txt", 2), ("a/data/shared.txt", 0.5), ("far.txt", 0.5)):
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(str(factor))
    monkeypatch.chdir("a/run")
    assert bar_study(reads).analyze("margin", executor=1).beta == pytest.approx(bar_index(8))
    assert Path("../data/shared.txt").exists()
