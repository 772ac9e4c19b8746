#!/usr/bin/env bash
# From the checkout, once .venv exists: sbatch cluster/fit.slurm conf/nls.yaml
# A job that is pre-empted, or warned of its time limit, is requeued. It keeps its id, so it carries
# on in the same folder.
#SBATCH --job-name=scorestab
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --signal=USR1@60
#SBATCH --open-mode=append
set -euo pipefail

config=${1:?name a config}
shift
# From SLURM 22.05, srun does not inherit --cpus-per-task.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}
srun --kill-on-bad-exit .venv/bin/scorestab fit \
    --config "$config" --config conf/multi_gpu.yaml \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" --trainer.num_nodes "$SLURM_JOB_NUM_NODES" \
    --run_dir "runs/slurm/$SLURM_JOB_ID" --ckpt_path last "$@"
