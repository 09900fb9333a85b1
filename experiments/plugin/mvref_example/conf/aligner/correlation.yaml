_target_: mvref_example.correlation.Correlation
reach: 7
least_score: 0.5
