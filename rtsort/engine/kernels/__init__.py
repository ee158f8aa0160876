"""What it takes to write fast kernels with numba. Nothing here knows of spikes."""
