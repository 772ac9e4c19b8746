#!/bin/sh
# Runs inside the image, as its user: a smoke fit, and then that corrector as compiled code.
set -eux
test "$(id -u)" = 1000
scorestab fit --config conf/burgers.yaml --config conf/smoke.yaml --wandb off --run_dir runs/check
test -s runs/check/report.html

rm -rf "$XDG_CACHE_HOME/scorestab"
python - <<'PYTHON'
import numpy as np
import scorestab

corrector = scorestab.load("runs/check")
u = np.sin(2 * np.pi * corrector.problem.grid.coordinates()[0].numpy())
correct = corrector.start(u)
for _ in range(corrector.score.every):
    u = correct(u)
assert np.isfinite(u).all()
PYTHON
find "$XDG_CACHE_HOME/scorestab" -name '*.so' | grep .
echo "The image works."
