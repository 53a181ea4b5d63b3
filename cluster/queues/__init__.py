"""Batch queues, such as Slurm."""
