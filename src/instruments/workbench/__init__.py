"""Tools for developing a retrieval: error budgets, experiments and the choice of covariances."""
