#!/bin/bash
# sbatch docker/job.slurm, from a checkout in which ./run has been used once.
# The run saves its state and stops before its time is up. Submit it again to go on.
#SBATCH --job-name=fem-convect
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --time=02:00:00

# Keep time.wall_limit, in seconds, a few minutes short of --time. A signal at the limit is no
# substitute: Open MPI follows SIGTERM with SIGKILL after a second, too soon for a checkpoint.
exec ./run mpirun -n "$SLURM_NTASKS" python -m fem_convect case5b --output results/case5b \
    --resume --set time.wall_limit=6900
