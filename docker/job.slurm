#!/bin/bash
# sbatch docker/job.slurm, from a checkout in which ./run has been used once.
# Submit it again after a time limit: --resume goes on from the checkpoint that SIGTERM saved.
#SBATCH --job-name=fem-convect
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=02:00:00
#SBATCH --signal=B:TERM@120

exec ./run mpirun -n "$SLURM_NTASKS" python -m fem_convect case5b --output results/case5b --resume
