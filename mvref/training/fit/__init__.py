"""The training loop: one run from its config to its weights, alone, in a sweep or on a cluster."""
