_target_: mvref.evaluation.tasks.match_filtering.MatchFiltering
name: match_filtering
dataset: hpatches
correct_below_px: 4
wrong_above_px: 12
