"""A dense simplex method for small LPs. It only proposes: its multipliers are checked, and HiGHS settles any doubt."""
