#!/bin/bash
# The driver as a job of its own, which submits the workers. Submit it again to resume.
# It inherits the environment that is active. The workers are billed to its account, unless the case names one.
#
#     sbatch -A PROJECT deploy/driver.slurm case.toml --workers 32
#SBATCH --job-name=gpep-dask-driver
#SBATCH --cpus-per-task=2
#SBATCH --mem=16G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@120
set -eo pipefail

# The workers' jobs would otherwise inherit this one's resources.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK
# With exec, the signal before the time limit reaches the driver, which cancels its workers.
exec gpep-dask run --cluster "${CLUSTER:-slurm}" "$@"
