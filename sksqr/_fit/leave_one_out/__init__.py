"""Choose a ridge penalty by exact leave-one-out. Start at `search.py`."""
