"""The evaluations of the paper, each run with raw and with refined keypoints."""
