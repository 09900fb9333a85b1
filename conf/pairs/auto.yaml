_target_: mvref.features.pairs.Auto  # a scene's match-list.txt, if it has one
exhaustive_up_to: 200  # images
neighbours: 20  # of each image in a larger scene, by VLAD of its features
