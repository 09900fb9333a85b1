"""The dataset that splat and NeRF trainers take."""
