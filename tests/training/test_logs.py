import csv
import json
import os
import re
import runpy
import struct
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import yaml
from wandb.proto.wandb_internal_pb2 import Record

BLOCK = 32768


def records(path):
    """The records of an offline run, whose file is a LevelDB log after a header of 7 bytes."""
    data, at, pending = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        if BLOCK - at % BLOCK < 7:
            at += BLOCK - at % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", data, at)
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):  # a whole record, or the last piece of one
            yield Record.FromString(pending)
            pending = b""


def named_by(panel, logged):
    """The keys that a panel shows. Any pattern of its must match one of the logged keys."""
    if pattern := getattr(panel, "metric_regex", None):
        assert any(re.search(pattern, key) for key in logged)
    keys = [
        *getattr(panel, "y", []),
        *getattr(panel, "metrics", []),
        *getattr(panel, "media_keys", []),
    ]
    keys += [getattr(panel, name) for name in ("x", "table_name") if hasattr(panel, name)]
    assert keys
    return {getattr(key, "name", key) for key in keys}


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures_in_subprocesses")
def test_an_offline_run_has_all_that_the_dashboard_and_the_sweep_name(shell, root):
    fit = "scorestab fit --config conf/nls.yaml --config conf/smoke.yaml"
    fit += " --run_dir run --ckpt_path last"
    shell(fit, "--trainer.max_epochs 2 --trainer.log_every_n_steps 1")
    shell(fit, "--trainer.log_every_n_steps 1")
    files = list(Path("run/logs/wandb").glob("offline-run-*/*.wandb"))
    assert len(files) == 2
    written = [record for file in files for record in records(file)]
    assert len({r.run.run_id for r in written if r.HasField("run")}) == 1
    assert all(r.run.resume for r in written if r.HasField("run"))
    logged = {item.key or item.nested_key[0] for r in written for item in r.history.item}
    config = {
        item.key: json.loads(item.value_json)
        for r in written
        for item in r.config.update
        if item.key
    }
    assert "model" in [r.artifact.type for r in written]

    workspace = runpy.run_path(str(root / "cluster/dashboard.py"))["workspace"]("entity", "project")
    for section in workspace.sections:
        for panel in section.panels:
            assert named_by(panel, logged) <= logged
    sweep = yaml.safe_load((root / "cluster/sweep.yaml").read_text())
    assert sweep["metric"]["name"] in logged
    for parameter in sweep["parameters"]:
        section, stage, key = parameter.split(".")
        assert key in config[section][stage]


class Refusing(BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_error(401)  # after silence or a server's error, W&B would try again


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The address of a self-hosted W&B, named in wandb's settings file."""
    with HTTPServer(("127.0.0.1", 0), Refusing) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        address = f"127.0.0.1:{mock.server_port}"
        Path("settings").write_text(f"[default]\nbase_url = http://{address}\n")
        monkeypatch.delenv("WANDB_API_KEY", raising=False)
        monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
        monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        yield address
        mock.shutdown()


@pytest.mark.slow
def test_online_without_a_login_fails_at_once(shell, server):
    done = shell("scorestab fit --config conf/nls.yaml --wandb online", status=2)
    assert "wandb login" in done.stderr


@pytest.mark.slow
def test_a_login_to_a_self_hosted_server_is_found(shell, server):
    Path("netrc").write_text(f"machine {server} login user password local-{'a' * 40}\n")
    Path("ask.py").write_text(
        "from scorestab.fitting.training import logs\nlogs.require_wandb_login()"
    )
    assert server in shell("python ask.py", env=os.environ | {"WANDB_MODE": "offline"}).stderr


def test_the_logs_have_the_reports_speedup_and_each_fields_error(smoke):
    smoke("conf/euler.yaml", "--problem.grid.points 32 --data.train_points 16 --compare.methods {}")
    rows = csv.DictReader(next(Path("run").rglob("metrics.csv")).read_text().splitlines())
    logged = {key: float(value) for row in rows for key, value in row.items() if value}
    results = json.loads(Path("run/results.json").read_text())
    assert logged["test/speedup"] == results["speedup"]["times"]
    for field in ("density", "momentum_x", "energy"):
        *_, last = results["methods"]["baseline"]["metrics"][f"relative_l2_{field}"].values()
        assert logged[f"test/error_of/{field}/baseline"] == last
    by_field = [error for key, error in logged.items() if key.startswith("val/error_of/")]
    assert len(set(by_field)) == 3


def test_tensorboard_and_csv(smoke):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    loggers = [
        {"class_path": f"{name}Logger", "init_args": {"save_dir": name}}
        for name in ("CSV", "TensorBoard")
    ]
    Path("loggers.yaml").write_text(json.dumps({"trainer": {"logger": loggers}}))
    smoke("conf/oscillator.yaml", "--config loggers.yaml")
    assert "test/mean_error/score" in Path("CSV/lightning_logs/version_0/metrics.csv").read_text()
    tags = EventAccumulator("TensorBoard/lightning_logs/version_0").Reload().Tags()
    assert "val/error" in tags["scalars"]
    assert "test/fields" in tags["images"]
