"""Testing a policy on dates that it never saw: the walk, rivals, intervals and verdicts."""
