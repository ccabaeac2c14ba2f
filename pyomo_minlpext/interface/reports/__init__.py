"""What is shown to the user: the log of a solve, and the reports, tables and plots about a model."""
