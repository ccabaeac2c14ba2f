"""The methods behind the transformations and reports, on a ``Problem``: formulations, surrogates and diagnoses."""
