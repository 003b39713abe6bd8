"""`diagnose`: the ranked causes of what is wrong with an instrument."""
