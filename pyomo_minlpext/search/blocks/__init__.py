"""The search for problems that fall into blocks once a few linking variables are fixed, such as scenarios."""
