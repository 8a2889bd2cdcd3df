"""Kernels for NVIDIA GPUs, with a thread for each problem."""
