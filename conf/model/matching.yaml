_target_: mvref.models.matching.MatchNetwork
channels: 8  # of the features that are correlated; each of these three is a multiple of 4
width: 12  # of the layers that make them
head: 24  # of the first layer that reads the correlations
shape_error: 0.3  # the largest standard deviation of the starting shape's entries, in training
