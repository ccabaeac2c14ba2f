"""The polyhedral outer approximation, and the subproblems solved over it."""
