"""Work that resumes, runs on SLURM or is swept over."""
