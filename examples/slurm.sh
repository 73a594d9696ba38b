#!/bin/bash
# Submit with: sbatch examples/slurm.sh PROBLEM OUT
# Slurm sends SIGTERM two minutes before the limit. pdeland saves its checkpoint and exits with
# status 3, and the same command, submitted again, goes on from there on any number of ranks.
#SBATCH --job-name=pdeland
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120

# Activate the environment that has pdeland here, such as: source .venv/bin/activate
export OMP_NUM_THREADS=1

# The MPICH of conda-forge and of the wheel starts through PMI-2. With another MPI, drop that option.
srun --mpi=pmi2 pdeland solve "$1" --out "$2" --resume
