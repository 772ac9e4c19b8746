from pathlib import Path

import pytest

from scorestab.fitting.config.parser import read_experiment


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--problem.dtt 1", "Unknown key 'problem.dtt'. Did you mean 'dt'?"),
        ("--modle.scale 1", "Did you mean 'model'?"),
        ("--problem.equation Burger", "Did you mean 'Burgers'?"),
        ("--problem.equation.init_args.dispersoin 1", "Did you mean 'dispersion'?"),
        ("--trainer.max_stepz 1", "Did you mean 'max_steps'?"),
        ("--problem.dt fast", "problem.dt"),
        ("--problem.dt 0", "dt must be positive"),
        ("--problem.dt -1", "dt must be positive"),
        ("--problem.dt .nan", "dt must be positive"),
        ("--model.finetune.interval 0", "interval must be positive"),
        ("--model.network.kernel 4", "odd"),
        ("--integrator LeapFrog", "needs the form FiniteDifference"),
        ("--integrator nowhere.Step", "Cannot import nowhere.Step"),
        ("--data.initial Circle", "does not fit"),
        ("--data.initial TwoBoxes", "nothing to hold out"),
        ("--data.train 1000000000", "more than this machine's"),
        ("--data.path missing.h5", "There is no file missing.h5"),
        ("--config missing.yaml", "There is no file missing.yaml"),
        ("--ckpt_path missing.ckpt", "missing.ckpt"),
        ("--trainer.accelerator tpu", "cannot run with"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_run(refusal, arguments, message):
    assert message in refusal("fit --config conf/nls.yaml --wandb off", arguments)
    assert not list(Path().glob("runs/*/*"))


LAUGHS = "a: &a [1, 1]\n" + "".join(
    f"{chr(98 + n)}: &{chr(98 + n)} [{f'*{chr(97 + n)},' * 9}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"- 1", "not a config"),
        (b"problem: {dt: 1\nx", "line 2"),
        (b"# caf\xe9\ndata: {path: caf\xe9}", "line 2: the text is not UTF-8"),
        (b"problem: !!python/object/apply:os.getcwd []", "not valid YAML"),
        (b"problem: {grid: {point: 4}}", "Did you mean 'points'?"),
        (b"problem: {dt: 1, dt: 2}", "duplicate key"),
        (b"extends: bad.yaml", "extends itself"),
        (b"a: &a [*a]", "aliases"),
        (LAUGHS.encode(), "aliases"),
    ],
)
def test_a_bad_config_is_named(refusal, content, message):
    Path("bad.yaml").write_bytes(content)
    error = refusal("fit --config bad.yaml")
    assert message in error
    assert "bad.yaml" in error


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_config_from_windows_reads_like_a_clean_one(encoding):
    text = Path("conf/nls.yaml").read_text().replace("\n", "\r\n")
    Path("saved.yaml").write_bytes(text.encode(encoding))
    saved, clean = (read_experiment(["--config", name]) for name in ("saved.yaml", "conf/nls.yaml"))
    assert (saved.problem, saved.model, saved.data.initial) == (
        clean.problem,
        clean.model,
        clean.data.initial,
    )


def test_exponents_are_numbers_and_interpolation_works():
    Path("c.yaml").write_text(
        "extends: conf/nls.yaml\nmodel: {dsm: {lr: 2e-4}, finetune: {lr: '${model.dsm.lr}'}}"
    )
    model = read_experiment(["--config", "c.yaml"]).model
    assert model.dsm.lr == model.finetune.lr == 2e-4


def test_an_unknown_command(refusal):
    assert "Did you mean 'simulate'?" in refusal("simulat")


def test_comments_in_a_legacy_encoding_and_names_in_any_case_are_no_mistake():
    text = "problem: {equation: burgers, grid: {points: 8}, dt: 0.1}  # à 20 °C\nintegrator: Ftcs"
    Path("old.yaml").write_bytes(text.encode("cp1252"))
    experiment = read_experiment(["--config=old.yaml"])
    assert [type(part).__name__ for part in experiment.components[:2]] == ["Burgers", "FTCS"]


@pytest.mark.parametrize(
    "line",
    [
        "integrator: mine.Step",
        "integrator: {class_path: 'scorestab:Function', init_args: {step: mine.step}}",
        "model: {finetune: {after: [{class_path: mine.Filter}]}}",
        "data: {cases: {first: mine.Start}}",
        "trainer: {callbacks: [{class_path: Mine}]}",
        "trainer: {logger: mine.Logger}",
        "constrain: mine.constrain",
        "extends: other.yaml",
    ],
)
def test_a_runs_config_that_may_name_code_is_read_only_when_it_is_named(refusal, line):
    Path("run").mkdir()
    Path("run/config.yaml").write_text(line)
    assert "If you trust it" in refusal("test --run_dir run --ckpt_path last")


def test_a_shipped_config_that_is_not_here_says_how_to_get_it(refusal):
    Path("conf").unlink()
    assert "scorestab init" in refusal("fit --config conf/nls.yaml")
