"""`scorestab.fit` in a real Jupyter kernel."""

import pytest

SETUP = """
import numpy as np, scorestab

def fit(rate, steps):
    model = {"dsm": {"steps": 2}, "finetune": {"steps": steps, "epochs": 1, "interval": 2}}
    return scorestab.fit(
        lambda u, dt: u - dt * rate * u, grid=scorestab.Grid(16), dt=0.1, until=0.8,
        initial=lambda grid, rng: rng.normal(size=grid.points),
        config=["conf/smoke.yaml", {"model": model}],
    )
"""


@pytest.fixture
def cell():
    """Runs code, and gives its outputs. It interrupts the kernel once `until` has been printed."""
    from jupyter_client.manager import start_new_kernel  # which `make test-system` installs

    manager, client = start_new_kernel(startup_timeout=120)

    def run(code, until=None):
        outputs = []

        def take(message):
            outputs.append(content := message["content"])
            if until and until in content.get("text", ""):
                manager.interrupt_kernel()

        client.execute_interactive(code, output_hook=take, timeout=200)
        return outputs

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def values(outputs, key):
    return [output[key] for output in outputs if key in output]


@pytest.mark.system
def test_it_shows_progress_survives_an_interrupt_and_can_be_called_again(cell):
    assert not values(cell(SETUP), "ename")
    for _ in range(2):  # the second shows that Ctrl-C still works after the first
        cut = cell("fit(1, 10**6)", until="Fine-tuning: started")
        assert values(cut, "ename") == ["KeyboardInterrupt"]
        assert "\x1b" not in "".join(values(cut, "text"))
    assert values(cell("fit(1, -1)"), "ename") == ["InputError"]

    (shown,) = values(cell("slow, fast = fit(1, 4), fit(3, 4); fast"), "data")
    assert "this corrector" in shown["text/plain"]
    assert "data:image/png" in shown["text/html"]
    errors = "(run.results['methods']['baseline']['mean_error'] for run in (fast, slow))"
    (ratio,) = values(cell(f"float(np.divide(*{errors}))"), "data")
    assert 6 < float(ratio["text/plain"]) < 11  # forward Euler's error goes as the rate squared
