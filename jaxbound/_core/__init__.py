"""What methods and engines share: the problem, evaluations, results and stopping tests."""
