"""Fast ways to compute a test statistic for a batch of draws. All give the same p-values."""
