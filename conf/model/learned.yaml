_target_: mvref.models.learned.LearnedFeatures
channels: 2  # feature maps; alignment time grows in proportion
width: 4  # filters in each layer, each used in four orientations
depth: 3  # 3 x 3 layers
