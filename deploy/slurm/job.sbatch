#!/bin/bash
#SBATCH --job-name=mscle
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
# Holds the Dask scheduler and the fit; the workers are jobs of their own. Submit it from the
# repository's root, with the Python environment active:
#   sbatch deploy/slurm/job.sbatch --interface ib0 --jobs 20 --cores 8 --memory 16GiB
set -euo pipefail

# The worker jobs would inherit this one's memory request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec python deploy/slurm/run.py deploy/job.toml --var "day=$(date -u +%F)" "$@"
