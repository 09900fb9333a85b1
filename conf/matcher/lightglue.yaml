_target_: mvref.features.lightglue.LightGlue
weights: null  # the official checkpoint for the feature
min_confidence: 0.1
