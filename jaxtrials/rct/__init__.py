"""Analysis of randomised trials."""
