# A run still saves its checkpoints and weights.
