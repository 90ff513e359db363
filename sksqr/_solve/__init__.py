"""What every route shares: the problem, its refinement, the rank rule and least norm."""
