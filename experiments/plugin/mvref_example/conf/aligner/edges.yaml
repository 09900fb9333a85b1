_target_: mvref_example.edges.Edges
