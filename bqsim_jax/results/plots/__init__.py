"""A picture for each table. Figures are built without pyplot, so they need no display and leave no global state."""
