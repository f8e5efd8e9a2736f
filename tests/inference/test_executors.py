import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import pytest
from workflow_models import PLANS, same, schools

import ppl
from ppl.native.workers import Workers


def fit(plan, model=None, **options):
    declare, method = PLANS[plan]
    return ppl.infer(model or declare(), method, draws=301, seed=1, check=False, **options)


@cache
def alone(plan):
    return fit(plan, cores=1)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("plan", PLANS)
def test_draws_are_the_same_on_any_cores_threads_or_processes(plan, processes):
    model = PLANS[plan][0]()
    with ThreadPoolExecutor(3) as threads:
        for options in ({"cores": 3}, {"executor": threads}, {"executor": processes}):
            assert same(fit(plan, model, **options), alone(plan)), options


def test_a_cluster_that_loses_a_worker_gives_the_same_draws():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        executor, victims = client.get_executor(), list(client.run(os.getpid).values())[:1]

        class Unlucky:
            submitted = 0

            def submit(self, *task):
                future, self.submitted = executor.submit(*task), self.submitted + 1
                if self.submitted == 4:
                    os.kill(victims.pop(), signal.SIGKILL)
                return future

        assert same(fit("nuts", executor=Unlucky()), alone("nuts")) and not victims
        assert same(fit("importance", executor=executor), alone("importance"))


def test_a_pool_that_loses_a_worker_gives_the_same_draws():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        victims = [pool.submit(os.getpid).result()]

        class Unlucky:
            def submit(self, *task):
                future = pool.submit(*task)
                if victims:
                    os.kill(victims.pop(), signal.SIGKILL)
                return future

        for plan in ("nuts", "importance"):  # the first breaks the pool, and the second finds it broken
            with pytest.warns(UserWarning, match="lost a worker"):
                assert same(fit(plan, executor=Unlucky()), alone(plan))


def test_more_cores_than_there_could_be_cost_nothing():
    assert same(fit("nuts", cores=10**9), alone("nuts"))


def test_a_function_that_cannot_be_sent_is_explained(processes):
    with ppl.Model() as model:
        ppl.Density("x", logpdf=lambda x: -x if x > 0 else x)
    with pytest.raises(ppl.Error, match="top level of a module"):
        ppl.infer(model, "mh", draws=10, executor=processes)


def test_an_error_in_a_task_that_was_never_pickled_is_not_blamed_on_pickling():
    with ThreadPoolExecutor(1) as threads, pytest.raises(AttributeError, match="pickle"):
        list(Workers(1, threads).map(lambda jar: jar.pickle, [("jar",)]))


def test_threads_may_fit_one_model_or_several_at_once():
    shared, plans = schools(), ["table", "gibbs", "table", "gibbs", "importance", "nuts"]
    with ThreadPoolExecutor(len(plans)) as threads:
        found = list(threads.map(lambda plan: fit(plan, shared if PLANS[plan][0] is schools else None), plans))
    assert all(same(result, alone(plan)) for result, plan in zip(found, plans))
