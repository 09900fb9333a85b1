"""These have moved to `keypoints.query`."""

from mvref.keypoints.query import lift_matches, reliable_points

__all__ = ["lift_matches", "reliable_points"]
