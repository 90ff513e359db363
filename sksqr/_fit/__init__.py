"""A fit from start to end: the plan, its attempts, and what follows later. Start at `plan.py`."""
