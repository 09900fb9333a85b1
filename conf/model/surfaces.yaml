_target_: mvref.photogrammetry.stereo.learned.LearnedSurfaces
width: 8  # of the features' hidden layer
pose_weight: 1.0  # of the loss on the poses, beside that on the observations
