"""`HashingModel`, its identity, its feature cache, and what every encoder has in common."""
