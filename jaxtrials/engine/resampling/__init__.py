"""The bootstrap: its draws, its refits, and running many replicates."""
