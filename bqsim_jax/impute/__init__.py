"""Multiple imputation of what a table hides: groups' effects, censored responses and missing predictors."""
