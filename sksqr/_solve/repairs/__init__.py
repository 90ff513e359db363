"""What only rare input needs. Each repair says why, and names a test that fails without it."""
