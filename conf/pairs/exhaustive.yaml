_target_: mvref.features.pairs.Exhaustive
