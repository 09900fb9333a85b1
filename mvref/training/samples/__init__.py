"""Training samples: cutting, warping, storing and loading them."""
