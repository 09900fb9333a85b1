_target_: mvref.models.patchflow.PatchFlow
pretrained: true  # start from VGG16's ImageNet weights
robust: false  # the logarithm of the error in place of its square
matching_weight: 0.0  # of a further loss on the correlations
