"""MegaDepth's layouts: scene indices, images and depth maps."""
