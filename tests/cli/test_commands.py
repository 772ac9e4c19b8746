import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from matplotlib.image import imread

import scorestab
from scorestab import Grid
from scorestab.initial import NLSSolitons

X = np.arange(256) / 256
SINE = np.sin(2 * np.pi * X)
SIMULATE = "simulate --initial u0.npy --out out.h5"


def written():
    with h5py.File("out.h5") as file:
        return {name: file[name][()] for name in file}


@pytest.mark.parametrize("shape", [(256,), (1, 256), (256, 1), (1, 1, 256)])
def test_simulate_writes_frames_at_the_nearest_steps(cli, shape):
    np.save("u0.npy", SINE.reshape(shape))
    cli(SIMULATE, "--corrector burgers --until 0.1 --every 0.033")
    out = written()
    np.testing.assert_allclose(out["t"], [0, 0.032, 0.064, 0.1])
    np.testing.assert_allclose(out["x"], X)
    assert out["u"].shape == (1, 4, 1, 256)
    assert np.isnan([out["blowup_time"], out["fallback_dt"]]).all()
    assert json.loads(cli("inspect out.h5 --json").out)["frames"] == 4


def test_a_complex_run_continues_from_a_file_that_it_wrote(cli):
    np.save("u0.npy", NLSSolitons().sample(Grid(1000, 100, -20), 2).numpy())
    cli(SIMULATE, "--corrector nls --until 1")
    cli("simulate --corrector nls --initial out.h5 --until 1 --out again.h5")
    with h5py.File("again.h5") as again:
        assert again["u"].dtype.kind == "c"
        np.testing.assert_array_equal(again["u"], written()["u"])


def test_divergence_exits_3_and_is_still_written(cli):
    np.save("u0.npy", np.stack([SINE, 0 * SINE]))
    cli(SIMULATE, "--config conf/burgers.yaml --method baseline --until 0.5", status=3)
    assert np.isnan(written()["blowup_time"]).tolist() == [False, True]


def test_out_of_range_falls_back_for_that_sample_alone(cli):
    np.save("u0.npy", np.stack([SINE, 6 * SINE]))
    assert (
        "outside the corrector's training range"
        in cli(SIMULATE, "--corrector burgers --until 0.2").err
    )
    corrected = written()
    cli(
        SIMULATE,
        "--overwrite --config conf/burgers.yaml --method reference --until 0.2",
        "--data.reference.dt 1e-4",
    )
    assert np.isfinite(corrected["fallback_dt"]).tolist() == [False, True]
    np.testing.assert_allclose(corrected["u"], written()["u"], atol=0.02)


@pytest.mark.parametrize(
    ("state", "arguments", "message"),
    [
        (SINE[:200], "--corrector burgers --until 1", "[200] does not fit"),
        (np.zeros((3, 2, 256)), "--corrector burgers --until 1", "1 channel(s)"),
        (SINE + 1j, "--corrector burgers --until 1", "complex"),
        (np.where(X == 0.5, np.nan, X), "--corrector burgers --until 1", "NaN or Inf at [128]"),
        (SINE, "--corrector burger --until 1", "Did you mean 'burgers'?"),
        (SINE, "--corrector burgers --until -1", "--until must be positive"),
        (SINE, "--corrector burgers --until 1e12 --every 1", "past the limit"),
        (SINE, "--until 1", "either --corrector"),
        (SINE, "--config conf/burgers.yaml --method weno --until 1", "Did you mean 'weno5'?"),
        (np.ones(1000), "--config conf/nls.yaml --method tvd --until 1", "ConservationLaw"),
    ],
)
def test_simulate_refuses(refusal, state, arguments, message):
    np.save("u0.npy", state)
    assert message in refusal(SIMULATE, arguments)
    assert not Path("out.h5").exists()


def test_an_output_is_not_overwritten_unasked(refusal):
    Path("out.h5").write_text("mine")
    assert "--overwrite" in refusal(SIMULATE, "--corrector burgers --until 1")
    assert Path("out.h5").read_text() == "mine"


def test_tune_and_diagnose_a_trained_run(cli, smoke, pictures):
    smoke(
        "conf/oscillator.yaml",
        "--model.dsm.steps 300 --model.dsm.batch 64 --data.train 64 --model.finetune.steps 0",
    )
    cli("tune --corrector run --dt 0.1 --search.trials 8")
    assert scorestab.load("tuned.safetensors").problem.dt == 0.1
    diagnosis = json.loads(cli("diagnose --corrector run/corrector.safetensors --json").out)
    # Forward Euler scales by √(1 + h²) and turns by atan h, where the exact flow turns by h.
    k = scorestab.load("run").score.every
    assert diagnosis["lipschitz"] == pytest.approx(1.04 ** (k / 2), rel=1e-3)
    assert diagnosis["defect"] == pytest.approx(abs((1 + 0.2j) ** k - np.exp(0.2j * k)), rel=1e-3)
    assert Path("diagnosis.png").read_bytes().startswith(b"\x89PNG")
    assert imread("diagnosis.png").std() > 0  # it is not blank
    assert "not a proof" in cli("diagnose --corrector run --overwrite").out


@pytest.mark.parametrize("name", ["burgers", "nls"])
def test_export_matches_torch(cli, name):
    import onnxruntime

    from scorestab.networks.denoiser import real_channels

    said = cli("export --corrector", name).out
    corrector = scorestab.load(name)
    for stabilizer in (*corrector.before, *corrector.after):
        assert type(stabilizer).__name__ in said.partition("Not in the graph")[2]
    problem = corrector.problem
    u = scorestab.initial.RandomModes().sample(problem.grid, 3).to(problem.dtype)
    u = u + 0.3j * u.flip(0) if u.is_complex() else u
    expected = corrector.score.bind(problem, u)(scorestab.State(u, u)).u
    session = onnxruntime.InferenceSession("corrector.onnx")
    (exported,) = session.run(
        None, {port.name: real_channels(u).numpy() for port in session.get_inputs()}
    )
    assert (expected - u).abs().max() > 1e-3
    torch.testing.assert_close(
        torch.from_numpy(exported), real_channels(expected), atol=2e-5, rtol=1e-4
    )


def test_init_overwrites_nothing(cli):
    cli("init new")
    assert {"nls.yaml", "ks.yaml", "kolmogorov.yaml", "paper"} <= {
        p.name for p in Path("new/conf").iterdir()
    }
    Path("new/conf/nls.yaml").write_text("mine")
    assert "Kept new/conf/nls.yaml" in cli("init new").out
    assert Path("new/conf/nls.yaml").read_text() == "mine"


def test_help_imports_nothing_heavy(shell):
    imports = shell("python -X importtime -m scorestab --help").stderr
    assert "scorestab.cli" in imports
    assert "torch" not in imports
