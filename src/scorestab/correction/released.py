"""What earlier releases wrote into saved runs, so that those runs still go on."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, cast

import torch
from safetensors import safe_open

from scorestab._util import moved, registry
from scorestab._util.fingerprint import lasting_fingerprint
from scorestab.core.scheme import Scheme
from scorestab.correction.location import SHIPPED
from scorestab.grid import require_grid
from scorestab.integrators import Integrator
from scorestab.networks import NoiseEstimator
from scorestab.problem import Problem, value_of
from scorestab.stabilizers import ExponentialFilter, Projection, Restart, ScoreStep, Stabilizer


@dataclass
class _Weights:
    """Stands for a network of which only the hash of the weights is left."""

    sha256: str

    def digest(self) -> bytes:
        return bytes.fromhex(self.sha256)


def _score(sigma: float, eta: float, every: int, weights: str) -> ScoreStep:
    denoiser = cast(NoiseEstimator, _Weights(weights))
    return ScoreStep(denoiser=denoiser, sigma=sigma, eta=eta, every=every)


# The stabilizers of each shipped corrector as it was released. Add a row for each release that
# changes one, with `denoiser.digest().hex()` for its weights.
_EDITIONS: list[tuple[str, list[Stabilizer]]] = [
    ("advection", [
        ExponentialFilter(cutoff=0.58, order=2.0),
        _score(0.07820879659223665, 0.006116615864405846, 11,
               "2c6e95e478c9bf1945bd714a526ffc0c9b410984338cff2ee617c89e91f8715d"),
    ]),
    ("burgers", [
        ExponentialFilter(cutoff=0.3, order=2.0),
        _score(0.12375046370960874, 0.01531417726834319, 5,
               "a7c6a725154f83eab6a3640c4445c700dc55b0bb0af32d4caf26a615521f411c"),
    ]),
    ("kdv", [
        _score(0.05857853016783718, 0.0034314441966242105, 40,
               "514b489dd30ea8f0553f876ba0d64cc18b4db3078266ef165404dd38dfc5f690"),
        Restart(every=40),
        Projection(iterations=1, every=40),
    ]),
    ("nls", [
        _score(0.023779420373418413, 0.0005654608332957467, 1,
               "4b003450122bb2f35a766cbc01b053cd7f17fa44dab2b84d1f7a6110c3126ff0"),
        Projection(invariants=["mass", "momentum", "hamiltonian", "hirota"], iterations=1),
    ]),
    ("euler", [
        _score(0.022473110743468302, 0.0005050407064881904, 1,
               "107e0bd85952f6dd44e831d767c184e8f50676a0db2328f8114b86eb6cde4e71"),
    ]),
    ("euler_2d", [
        _score(0.018375574742995216, 0.0003376617471354037, 1,
               "4bfac9886055629603fa11fe43d2e7ffbf75cfd7879eff85a08ce3fc929bea56"),
    ]),
    ("shallow_water", [
        _score(0.004847635890032387, 2.349957372233009e-05, 1,
               "6af53974ebffb8ae7d537948ae14650e1ff6f0f13830b6e3b617fa2d459489d8"),
    ]),
]  # fmt: skip


def editions_of(stabilizers: list[Stabilizer]) -> list[list[Stabilizer]]:
    """These stabilizers and, if they are a shipped corrector's, those of its releases."""
    released = [edition for name, edition in _EDITIONS if _are_shipped_as(name, stabilizers)]
    return [stabilizers, *released]


def _are_shipped_as(name: str, stabilizers: list[Stabilizer]) -> bool:
    scores = [part for part in stabilizers if isinstance(part, ScoreStep)]
    if len(scores) != 1:
        return False
    (score,) = scores
    with safe_open(SHIPPED / f"{name}.safetensors", "pt") as file:
        stored = {key: json.loads(text) for key, text in file.metadata().items()}
        settings = [stored[key] for key in ("sigma", "eta", "interval", "repeats")]
        if settings != [score.sigma, score.eta, score.every, score.repeats]:
            return False
        names = file.keys()
        for key, weight in score.denoiser.named_parameters():
            if key not in names or not torch.equal(file.get_tensor(key), weight.cpu()):
                return False
    before = [registry.build("stabilizers", spec) for spec in stored["before"]]
    after = [registry.build("stabilizers", s).at_interval(score.every) for s in stored["after"]]
    others = [part for part in stabilizers if part is not score]
    return lasting_fingerprint(others) == lasting_fingerprint(before + after)


def correction_digest(problem: Problem, stabilizers: list[Stabilizer], score: ScoreStep) -> bytes:
    """The `corrector` of a correction that was saved in format 2.

    `score` is today's, which has the same ranges as that of any edition.
    """
    grid = require_grid(problem.grid, "Format 2")
    edition = [part for part in stabilizers if isinstance(part, ScoreStep)][-1]
    settings: list[object] = [grid.points, grid.length, grid.origin, grid.sides]
    settings += [problem.dt, edition.sigma, edition.eta, edition.repeats]
    settings += [value_of(problem, name) for name in score.ranges]
    settings += [(type(part).__name__, part.every) for part in stabilizers]
    return hashlib.sha256(json.dumps(settings).encode() + edition.denoiser.digest()).digest()


def simulation_digest(problem: Problem, scheme: Scheme) -> bytes:
    """The `maker` of an output of `simulate` in format 2."""
    parts = [_as_text(part) for part in (scheme.integrator, *scheme.stabilizers)]
    signature = repr((parts, scheme.dt, scheme.points))
    as_released = {**registry.describe(problem), "class_path": "scorestab.problem.Problem"}
    described = [as_released, signature, *problem.values.values()]
    return hashlib.sha256(json.dumps(described).encode()).digest()


def _as_text(part: object) -> tuple[str, dict[str, Any]]:
    settings: dict[str, Any] = {}
    for name, value in vars(part).items():
        if isinstance(value, Integrator):
            settings[name] = _as_text(value)
        elif callable(value):
            module, function = getattr(value, "__module__", ""), getattr(value, "__qualname__", "")
            settings[name] = f"{moved.released_module(module)}.{function}"
        elif name != "_asked_by_the_step":
            settings[name] = value
    if isinstance(part, ScoreStep):
        del settings["denoiser"]
        settings["weights"] = part.denoiser.digest().hex()
    return type(part).__name__, settings
