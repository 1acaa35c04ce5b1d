"""What the tests share: the dense oracle, data makers, scores and checks."""
