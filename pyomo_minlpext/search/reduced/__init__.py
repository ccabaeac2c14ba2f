"""Branch and bound on the few independent variables of a problem, with enclosures instead of an LP."""
