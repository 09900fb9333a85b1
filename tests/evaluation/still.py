"""An aligner that is sure that every match is already exact."""

import mvref


class Still(mvref.Aligner):
    def prepare(self, image):
        return image

    def align(self, view0, view1, matches):
        flows = mvref.Flows.zeros(len(matches))
        flows.confidence[:] = 1
        return flows
