"""What the experiments share, and what your own may use."""
