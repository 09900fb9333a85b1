_target_: mvref.evaluation.tasks.hpatches.MatchFiltering
name: match_filtering
dataset: hpatches
correct_below_px: 4
wrong_above_px: 12
