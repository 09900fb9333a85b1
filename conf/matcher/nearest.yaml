# Mutual nearest neighbours, filtered by feature.max_ratio and feature.min_similarity.
_target_: mvref.features.matchers.NearestNeighbours
