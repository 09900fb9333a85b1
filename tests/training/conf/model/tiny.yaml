_target_: tests.training.helpers.Tiny
