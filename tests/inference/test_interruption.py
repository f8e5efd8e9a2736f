import _thread
import signal
import threading

import numpy as np
import pytest
from workflow_models import ball, logistic, prior, schools

import ppl
from ppl.native.kernel import Kernel


def narrow():
    with ppl.Model() as model:
        ppl.Density("x", logpdf=lambda x: ppl.math.sin(x) - x**4)
    return model


LONG = {
    "nuts": (logistic, {"method": "nuts", "tune": 50, "draws": 10**6}),
    "gibbs": (schools, {"method": "gibbs", "draws": 10**6, "thin": 20}),
    "importance": (lambda: logistic(3000), {"method": "importance", "draws": 10**6}),
    "rejection": (ball, {"draws": 10**6}),
    "table": (narrow, {"draws": 10**7}),
    "ancestral": (lambda: prior(100), {"draws": 10**6, "keep": ["total"]}),
}


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press Ctrl-C at the first call of native code that passes a test."""
    before, call = signal.signal(signal.SIGINT, signal.default_int_handler), Kernel.__call__

    def arm(when):
        once = threading.Lock()

        def counted(self, *arrays, **span):
            call(self, *arrays, **span)
            if when(span) and once.acquire(blocking=False):
                _thread.interrupt_main()

        monkeypatch.setattr(Kernel, "__call__", counted)

    yield arm
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("plan", LONG)
def test_ctrl_c_returns_the_finished_draws(plan, ctrl_c):
    declare, options = LONG[plan]
    keys = set()

    def under_way(span):
        if span.get("start", 0) > {"nuts": 1000, "gibbs": 1000, "table": 15_000_000}.get(plan, 60_000):
            keys.add(span["key"])
        return len(keys) >= {"nuts": 4, "gibbs": 4, "rejection": 2}.get(plan, 1)

    ctrl_c(under_way)
    try:
        result = ppl.infer(declare(), seed=1, **options)
    except KeyboardInterrupt:
        pytest.fail("the finished draws were lost")
    assert result.interrupted
    for draws in result.values():
        assert 0 < draws.shape[0] * draws.shape[1] < 4 * options["draws"]
        assert np.isfinite(draws).all() and draws.std() > 0
    assert all(stat.shape == draws.shape[:2] for stat in result.stats.values())


def test_ctrl_c_in_warm_up_has_nothing_to_return_and_leaves_the_model_usable(ctrl_c):
    model = logistic()
    ctrl_c(lambda span: span.get("start", 0) > 10)
    with pytest.raises(KeyboardInterrupt):
        ppl.infer(model, "nuts", tune=10**7, draws=10)
    assert not ppl.infer(model, "nuts", draws=10, check=False).interrupted
