"""A fit from start to end: the plan, its steps, and what follows later. Start at `plan.py`."""
