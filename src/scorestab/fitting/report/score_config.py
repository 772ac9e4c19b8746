"""The shipped config, if there is one, that trains an experiment by score matching alone.

A run that fine-tunes spends little on score matching, so its method `score` undersells the paper's
method. For each of the paper's experiments, conf/NAME.yaml, the report points to the fair test in
conf/score/NAME.yaml.
"""

from pathlib import Path

from scorestab._util.fingerprint import fingerprint
from scorestab.fitting.config.parser import read_experiment
from scorestab.fitting.config.short_keys import expanded
from scorestab.fitting.config.yaml_files import SHIPPED_CONFIGS, read_with_bases
from scorestab.fitting.experiment import Experiment


def score_config_for(experiment: Experiment) -> str | None:
    """The config in conf/score that is for this problem, solver and initial conditions."""
    for score_config in sorted(SHIPPED_CONFIGS.glob("score/*.yaml")):
        config = SHIPPED_CONFIGS / score_config.name
        if config.is_file() and _describes(config, experiment):
            return f"conf/score/{config.name}"
    return None


def _describes(config: Path, experiment: Experiment) -> bool:
    """Whether a config has the experiment's problem, solver and initial conditions."""
    # Building an experiment is slow, and the time step alone rules most configs out.
    stated = [expanded(content).get("problem", {}) for _, content in read_with_bases(config)]
    if not any(problem.get("dt") == experiment.problem.dt for problem in stated):
        return False
    return _identity(read_experiment(["--config", str(config)])) == _identity(experiment)


def _identity(experiment: Experiment) -> str:
    return fingerprint(experiment.problem, experiment.corrected_integrator, experiment.data.initial)
