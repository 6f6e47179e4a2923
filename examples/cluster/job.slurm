#!/bin/bash
#SBATCH --job-name=pbcscf
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --mem=32G
#SBATCH --time=02:00:00

# Submit from the checkout with: sbatch examples/cluster/job.slurm
# Load the site's MPI here, such as "module load openmpi". The environment needs: pip install ".[mpi]"
source .venv/bin/activate
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

# Each rank holds all the data, so --memory is one rank's share of --mem.
# If the time runs out, submit the same script again: it goes on from the checkpoint.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit pbcscf run structures/AlP.vasp \
    --xc pbe0 --kmesh 8 8 8 --response beta --memory 7.5 \
    --checkpoint alp.h5 --restart alp.h5 --json alp.json
